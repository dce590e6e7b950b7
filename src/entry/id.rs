//! Object ids: the SHA-256 of the content.

use std::fmt;
use std::io::{self, Read};
use std::str::FromStr;

use sha2::{Digest, Sha256};

use crate::error::{Error, Result};

/// The SHA-256 of an object's bytes, shown as `sha256sum` shows it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ObjectId([u8; 32]);

impl ObjectId {
    /// The id of `content`.
    pub fn of(content: &[u8]) -> Self {
        Self(Sha256::digest(content).into())
    }

    /// The id of everything that `reader` gives.
    pub fn of_reader(reader: impl Read) -> io::Result<Self> {
        let mut hasher = Hasher::default();
        hasher.update_from(reader).map(|()| hasher.finish())
    }

    /// Takes a digest that was computed elsewhere.
    pub const fn from_bytes(digest: [u8; 32]) -> Self {
        Self(digest)
    }

    /// The digest.
    pub const fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }

    /// The first 64 bits, as a big-endian number.
    pub(crate) fn head(&self) -> u64 {
        self.0[..8].iter().fold(0, |head, &byte| head << 8 | u64::from(byte))
    }
}

impl fmt::Display for ObjectId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        IdPrefix::from(*self).fmt(f)
    }
}

impl fmt::Debug for ObjectId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for ObjectId {
    type Err = Error;

    fn from_str(hex: &str) -> Result<Self> {
        let prefix: IdPrefix = hex.parse()?;
        if prefix.digits < 64 {
            return Err(Error::invalid("an object id has 64 hex digits"));
        }
        Ok(prefix.padded)
    }
}

/// The first 4 to 64 hex digits of an [`ObjectId`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IdPrefix {
    padded: ObjectId,
    digits: usize,
}

impl IdPrefix {
    /// Whether `id` starts with these digits.
    pub fn matches(&self, id: &ObjectId) -> bool {
        (0..self.digits).all(|at| digit(id, at) == digit(&self.padded, at))
    }

    /// The first 64 bits, and how many of them are known.
    pub(crate) fn head(&self) -> (u64, u32) {
        (self.padded.head(), self.digits.min(16) as u32 * 4)
    }

    pub(crate) fn not_found(&self) -> Error {
        Error::new(crate::ErrorKind::NotFound, format!("no object has the id {self}"))
    }

    pub(crate) fn ambiguous(&self, one: &ObjectId, other: &ObjectId) -> Error {
        Error::invalid(format!("the id {self} is ambiguous: it starts both {one} and {other}"))
    }
}

fn digit(id: &ObjectId, at: usize) -> u8 {
    id.0[at / 2] >> (4 - at % 2 * 4) & 15
}

impl From<ObjectId> for IdPrefix {
    fn from(padded: ObjectId) -> Self {
        Self { padded, digits: 64 }
    }
}

impl FromStr for IdPrefix {
    type Err = Error;

    fn from_str(hex: &str) -> Result<Self> {
        let bad = || Error::invalid("an object id is 4 to 64 hex digits");
        let hex = hex.trim();
        let hex = hex.strip_prefix("sha256:").unwrap_or(hex);
        if !(4..=64).contains(&hex.len()) {
            return Err(bad());
        }
        let mut bytes = [0; 32];
        for (at, c) in hex.chars().enumerate() {
            bytes[at / 2] |= (c.to_digit(16).ok_or_else(bad)? as u8) << (4 - at % 2 * 4);
        }
        Ok(Self { padded: ObjectId(bytes), digits: hex.len() })
    }
}

impl fmt::Display for IdPrefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hex = |at| char::from(b"0123456789abcdef"[usize::from(digit(&self.padded, at))]);
        f.pad(&(0..self.digits).map(hex).collect::<String>())
    }
}

/// Computes an id from content that comes in parts.
#[derive(Clone, Default)]
pub(crate) struct Hasher(Sha256);

impl Hasher {
    pub(crate) fn update(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    pub(crate) fn update_from(&mut self, mut reader: impl Read) -> io::Result<()> {
        let mut buffer = [0; 64 << 10];
        loop {
            match reader.read(&mut buffer) {
                Ok(0) => return Ok(()),
                Ok(len) => self.update(&buffer[..len]),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
    }

    pub(crate) fn finish(self) -> ObjectId {
        ObjectId(self.0.finalize().into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_are_what_sha256sum_prints() {
        let hex = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
        let id = ObjectId::of(b"abc");
        assert_eq!(id.to_string(), hex);
        assert_eq!(hex.to_uppercase().parse::<ObjectId>().unwrap(), id);
        assert!("ba781".parse::<IdPrefix>().unwrap().matches(&id));
        assert!(!"ba782".parse::<IdPrefix>().unwrap().matches(&id));
        assert!("ba7".parse::<IdPrefix>().is_err() && "ba7é".parse::<IdPrefix>().is_err());
    }
}
