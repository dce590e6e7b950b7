//! An object given as a delta on another.

use crate::codec::{Effort, Encoding, MAX_OBJECT_SIZE};
use crate::entry::ObjectId;
use crate::error::{Error, ErrorKind, Result};

/// A content as a delta on another, for [`PackEdit::add_delta`](crate::PackEdit::add_delta).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Delta {
    /// The id of the content that it applies to.
    pub base: ObjectId,
    /// One of the delta encodings.
    pub encoding: Encoding,
    /// The payload, as the format defines it for that encoding. What `bsdiff` writes will do.
    pub payload: Vec<u8>,
}

impl Delta {
    /// A delta that was made elsewhere.
    pub fn new(base: ObjectId, encoding: Encoding, payload: Vec<u8>) -> Self {
        Self { base, encoding, payload }
    }

    /// Makes the delta from `base` to `target`. Neither may be larger than 64 MiB.
    pub fn between(base: &[u8], target: &[u8], encoding: Encoding) -> Result<Self> {
        check(encoding, base.len().max(target.len()) as u64)?;
        let payload = encoding.encode(base, target, Effort::Default)?;
        let payload = payload.ok_or_else(|| Error::invalid(format!("the two differ too much for {encoding}")))?;
        Ok(Self::new(ObjectId::of(base), encoding, payload))
    }

    /// Makes the target, which has `size` bytes, from the content of the base.
    ///
    /// ```
    /// # use deltapack::{Delta, Encoding};
    /// let delta = Delta::between(b"one two three", b"one two three four", Encoding::Pieces)?;
    /// assert_eq!(delta.apply(b"one two three", 18)?, b"one two three four");
    /// assert!(delta.apply(b"another base!", 18).is_err());
    /// # Ok::<(), deltapack::Error>(())
    /// ```
    pub fn apply(&self, base: &[u8], size: u64) -> Result<Vec<u8>> {
        check(self.encoding, size.max(base.len() as u64))?;
        if ObjectId::of(base) != self.base {
            return Err(Error::new(ErrorKind::WrongBase, format!("the delta needs the base {}", self.base)));
        }
        self.encoding.decode(base, &self.payload, size as usize)
    }
}

/// Fails unless a record can hold a delta of this encoding and size.
pub(super) fn check(encoding: Encoding, size: u64) -> Result<()> {
    match (encoding.is_delta(), size <= MAX_OBJECT_SIZE) {
        (false, _) => Err(Error::invalid(format!("{encoding} is not a delta encoding"))),
        (_, false) => Err(Error::invalid("a delta, its base and its result may each have at most 64 MiB")),
        _ => Ok(()),
    }
}
