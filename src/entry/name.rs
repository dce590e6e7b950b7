//! Names of entries, their order, and how they are shown.

use std::cmp::Ordering;
use std::fmt::{self, Write};
use std::str::FromStr;

use crate::error::{Error, Result};

/// The longest name or link target, in bytes.
pub(crate) const MAX_NAME_LEN: usize = 32_767;

/// The path of an entry below the root of its store: raw bytes with `/` between parts.
///
/// No part is empty, `.` or `..`, and no byte is NUL, so a name cannot leave the root. The empty
/// name is the root itself. Names sort in *path order*: a directory, then all that is below it.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Name(Vec<u8>);

impl Name {
    /// The name of the root.
    pub const fn root() -> Self {
        Self(Vec::new())
    }

    /// Reads a name as people type it: `./`, doubled slashes and a slash at either end are dropped.
    ///
    /// ```
    /// # use deltapack::Name;
    /// assert_eq!(Name::new("./docs//index.md")?.as_bytes(), b"docs/index.md");
    /// assert!(Name::new("docs/../../etc").is_err());
    /// # Ok::<(), deltapack::Error>(())
    /// ```
    pub fn new(path: impl AsRef<[u8]>) -> Result<Self> {
        let path = path.as_ref();
        let parts = path.split(|&byte| byte == b'/').filter(|part| !matches!(*part, b"" | b"."));
        let bytes = parts.collect::<Vec<_>>().join(&b'/');
        match flaw(&bytes) {
            Some(flaw) if !bytes.is_empty() => {
                Err(Error::invalid(format!("{}: the name {flaw}", escape(&path[..path.len().min(1024)]))))
            }
            _ => Ok(Self(bytes)),
        }
    }

    /// Takes a name from a pack, where it must already be in its plain form.
    pub(crate) fn stored(bytes: &[u8]) -> Result<Self> {
        match flaw(bytes) {
            None => Ok(Self(bytes.to_vec())),
            Some(flaw) => {
                Err(Error::damaged(format!("the name \"{}\" {flaw}", escape(&bytes[..bytes.len().min(1024)]))))
            }
        }
    }

    /// Takes back bytes that came from a `Name`.
    pub(crate) fn trusted(bytes: &[u8]) -> Self {
        Self(bytes.to_vec())
    }

    /// The name's bytes.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// Whether this is the root.
    pub fn is_root(&self) -> bool {
        self.0.is_empty()
    }

    /// The directory that holds this name; the root has none.
    pub fn parent(&self) -> Option<Self> {
        (!self.is_root()).then(|| Self(self.split().0.to_vec()))
    }

    /// The last part.
    pub fn leaf(&self) -> &[u8] {
        self.split().1
    }

    /// The bytes of the parent and of the last part.
    pub(crate) fn split(&self) -> (&[u8], &[u8]) {
        match self.0.iter().rposition(|&byte| byte == b'/') {
            Some(slash) => (&self.0[..slash], &self.0[slash + 1..]),
            None => (&[], &self.0),
        }
    }

    /// The bytes of each directory above this name, outermost first and without the root.
    pub(crate) fn ancestors(&self) -> impl Iterator<Item = &[u8]> {
        self.0.iter().enumerate().filter(|&(_, &byte)| byte == b'/').map(|(slash, _)| &self.0[..slash])
    }

    /// `other`, placed below this name. Fails if the result is too long.
    pub fn join(&self, other: &Self) -> Result<Self> {
        self.child(&other.0)
    }

    /// Like [`join`](Self::join), for bytes known to be a valid name, as a directory listing gives.
    pub(crate) fn child(&self, other: &[u8]) -> Result<Self> {
        let slash: &[u8] = if self.is_root() || other.is_empty() { b"" } else { b"/" };
        let bytes = [&self.0, slash, other].concat();
        if bytes.len() > MAX_NAME_LEN {
            return Err(Error::invalid(format!("a name below it is longer than {MAX_NAME_LEN} bytes")).with_name(self));
        }
        Ok(Self(bytes))
    }

    /// Whether this is `path` or lies below it.
    pub fn starts_with(&self, path: &Self) -> bool {
        self.0.starts_with(&path.0) && (path.is_root() || matches!(self.0.get(path.0.len()), None | Some(b'/')))
    }

    /// This name as seen from `path`, if it is `path` or lies below it.
    pub fn strip_prefix(&self, path: &Self) -> Option<Self> {
        let rest = self.starts_with(path).then(|| &self.0[path.0.len()..])?;
        Some(Self(rest.strip_prefix(b"/").unwrap_or(rest).to_vec()))
    }

    /// Appends bytes that sort as the name does, whatever follows them.
    pub(crate) fn put_sort_key(&self, out: &mut Vec<u8>) {
        out.extend(self.0.iter().map(|&byte| rank(byte)));
        // No part is empty, so two zeros sort before every longer name.
        out.extend([0, 0]);
    }
}

/// `/` sorts before every other byte, which keeps a directory's contents right behind it.
fn rank(byte: u8) -> u8 {
    if byte == b'/' { 0 } else { byte }
}

/// Compares the bytes of two names in path order.
pub(crate) fn path_order(a: &[u8], b: &[u8]) -> Ordering {
    match a.iter().zip(b).find(|(a, b)| a != b) {
        Some((&a, &b)) => rank(a).cmp(&rank(b)),
        None => a.len().cmp(&b.len()),
    }
}

fn flaw(bytes: &[u8]) -> Option<&'static str> {
    if bytes.len() > MAX_NAME_LEN {
        return Some("is longer than 32767 bytes");
    }
    if bytes.contains(&0) {
        return Some("holds a NUL byte");
    }
    bytes.split(|&byte| byte == b'/').find_map(|part| match part {
        b".." => Some("climbs out with \"..\""),
        b"" | b"." => Some("is absolute or has an empty or \".\" part"),
        _ => None,
    })
}

impl Ord for Name {
    fn cmp(&self, other: &Self) -> Ordering {
        path_order(&self.0, &other.0)
    }
}

impl PartialOrd for Name {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl FromStr for Name {
    type Err = Error;

    fn from_str(path: &str) -> Result<Self> {
        Self::new(path)
    }
}

/// Shows the name through [`escape`], and the root as `.`.
impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_root() { f.write_char('.') } else { escape(&self.0).fmt(f) }
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{self}\"")
    }
}

/// Shows bytes as one line of text that a terminal will not act on, and that no other bytes share.
///
/// A backslash is doubled. Control characters, marks that reorder or break text, and bytes that
/// are not UTF-8 become `\n`, `\t`, `\r` or `\xNN`.
///
/// ```
/// assert_eq!(deltapack::escape(b"a\n\xff\x1b[0m").to_string(), r"a\n\xff\x1b[0m");
/// ```
pub fn escape(bytes: &[u8]) -> impl fmt::Display + '_ {
    fmt::from_fn(move |f| {
        let hex =
            |f: &mut fmt::Formatter<'_>, bytes: &[u8]| bytes.iter().try_for_each(|byte| write!(f, "\\x{byte:02x}"));
        for chunk in bytes.utf8_chunks() {
            let mut rest = chunk.valid();
            while let Some((at, c)) = rest.char_indices().find(|&(_, c)| needs_escape(c)) {
                f.write_str(&rest[..at])?;
                match c {
                    '\\' | '\n' | '\t' | '\r' => write!(f, "{}", c.escape_default())?,
                    _ => hex(f, c.encode_utf8(&mut [0; 4]).as_bytes())?,
                }
                rest = &rest[at + c.len_utf8()..];
            }
            f.write_str(rest)?;
            hex(f, chunk.invalid())?;
        }
        Ok(())
    })
}

fn needs_escape(c: char) -> bool {
    c == '\\' || c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_directory_is_followed_by_its_contents() {
        let names =
            ["", "a", "a/b", "a/b/c", "a/b.c", "a\u{1}", "a-b", "a.b", "b"].map(|name| Name::new(name).unwrap());
        let key = |name: &Name| {
            let mut key = Vec::new();
            name.put_sort_key(&mut key);
            key.push(0xff);
            key
        };
        assert!(names.windows(2).all(|pair| pair[0] < pair[1] && key(&pair[0]) < key(&pair[1])));
    }

    #[test]
    fn stored_names_must_be_plain() {
        for bad in ["", "/a", "a/", "a//b", "./a", "a/../b", "..", "a\0b"] {
            assert!(Name::stored(bad.as_bytes()).is_err(), "{bad:?}");
        }
        assert!(Name::stored(b"...").is_ok());
    }

    #[test]
    fn a_prefix_ends_at_a_slash() {
        let name = |text| Name::new(text).unwrap();
        assert_eq!(name("ab/c").strip_prefix(&name("a")), None);
        assert_eq!(name("a/b/c").strip_prefix(&name("a")), Some(name("b/c")));
        assert_eq!(name("a").strip_prefix(&name("a")), Some(Name::root()));
    }

    #[test]
    fn escapes_leave_text_alone() {
        assert_eq!(escape("é\\\u{9b}\u{202e}".as_bytes()).to_string(), r"é\\\xc2\x9b\xe2\x80\xae");
    }
}
