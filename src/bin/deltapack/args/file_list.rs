//! `--files-from`: lists of names, as editors, shells and `find` save them.

use std::borrow::Cow;
use std::io::Read;
use std::path::Path;

use deltapack::{Error, Name, Result, Store};

use crate::report::invalid;

const UTF8_MARK: &[u8] = b"\xef\xbb\xbf";

/// Reads the list at `path`. `inputs` are the stores that it speaks of, each with its location.
pub fn read(path: &Path, ends_with_nul: bool, inputs: &[(&dyn Store, &Path)]) -> Result<Vec<Name>> {
    super::claim_if_stdin(path)?;
    let is_stdin = path.as_os_str() == "-";
    let read = || -> Result<Vec<Name>> {
        let mut bytes = Vec::new();
        if is_stdin {
            std::io::stdin().read_to_end(&mut bytes)
        } else {
            std::fs::File::open(path)?.read_to_end(&mut bytes)
        }?;
        let text = if ends_with_nul { Cow::from(&bytes) } else { decode(&bytes)? };
        let resolver = Resolver::new(inputs);
        let lines = (1..).zip(split(&text, ends_with_nul)).filter(|(_, line)| !line.is_empty());
        lines
            .map(|(number, line)| resolver.name(line).map_err(|error| invalid(format!("line {number}: {error}"))))
            .collect()
    };
    read().map_err(|error| error.with_path(if is_stdin { Path::new("standard input") } else { path }))
}

/// The names in order, with blank lines as empty ones.
fn split(text: &[u8], ends_with_nul: bool) -> Vec<&[u8]> {
    if ends_with_nul {
        return text.split(|&byte| byte == 0).collect();
    }
    let end = if text.contains(&b'\n') { b'\n' } else { b'\r' };
    let lines = text.split(|&byte| byte == end).map(|mut line| {
        // On any line, since lists get joined with `cat`.
        line = line.strip_prefix(UTF8_MARK).unwrap_or(line);
        while let Some(shorter) = line.strip_suffix(b"\r") {
            line = shorter;
        }
        if line.trim_ascii().is_empty() { &[] } else { line }
    });
    lines.collect()
}

/// UTF-16 becomes UTF-8. Other bytes stay as they are, since names are bytes.
fn decode(bytes: &[u8]) -> Result<Cow<'_, [u8]>> {
    let text = match utf16_order(bytes) {
        None => Cow::from(bytes),
        Some(unit) => {
            let (pairs, rest) = bytes.as_chunks();
            let text = String::from_utf16(&pairs.iter().copied().map(unit).collect::<Vec<_>>()).ok();
            let text =
                text.filter(|_| rest.is_empty()).ok_or_else(|| invalid("the list looks like UTF-16, but is broken"))?;
            text.into_bytes().into()
        }
    };
    if text.contains(&0) {
        return Err(invalid("the list holds NUL bytes: give -0 if they end its names, or else save it as UTF-8"));
    }
    Ok(text)
}

type ByteOrder = fn([u8; 2]) -> u16;

/// UTF-16 shows by its mark, by its line ends, or on a single line by the zeros in Latin letters.
fn utf16_order(bytes: &[u8]) -> Option<ByteOrder> {
    let (pairs, rest) = bytes.as_chunks();
    let orders: [ByteOrder; 2] = [u16::from_le_bytes, u16::from_be_bytes];
    let marked = orders.into_iter().find(|unit| pairs.first().is_some_and(|&pair| unit(pair) == 0xfeff));
    marked.or_else(|| {
        orders.into_iter().filter(|_| rest.is_empty()).find(|unit| {
            let mut units = pairs.iter().copied().map(unit);
            units.clone().filter(|&unit| unit < 0x100).count() * 2 > pairs.len() || units.any(|unit| unit == 0x0a)
        })
    })
}

/// A line is a name as it stands if a store holds that. Only otherwise is it read more freely.
struct Resolver<'a> {
    inputs: &'a [(&'a dyn Store, &'a Path)],
    /// How lines from `find DIR` start: with a store's own path, as it was typed or in full.
    prefixes: Vec<Name>,
}

impl<'a> Resolver<'a> {
    fn new(inputs: &'a [(&'a dyn Store, &'a Path)]) -> Self {
        let dirs = inputs.iter().map(|&(_, location)| location).filter(|location| location.is_dir());
        let paths = dirs.flat_map(|dir| [Ok(dir.to_owned()), std::path::absolute(dir), dir.canonicalize()]).flatten();
        let prefixes = paths.filter_map(|path| Name::new(path.as_os_str().as_encoded_bytes()).ok());
        Self { inputs, prefixes: prefixes.filter(|prefix| !prefix.is_root()).collect() }
    }

    fn name(&self, line: &[u8]) -> Result<Name> {
        let literal = Name::new(line)?;
        // Stray spaces, the quotes of "Copy as path", and the separators of Windows.
        let bare = line.trim_ascii();
        let bare = bare.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\"")).unwrap_or(bare);
        let slashed: Vec<u8> = bare.iter().map(|&byte| if byte == b'\\' { b'/' } else { byte }).collect();
        let mut readings = vec![literal.clone()];
        readings.extend([bare, &slashed].into_iter().flat_map(Name::new).filter(|name| !name.is_root()));
        readings.dedup();
        for reading in readings.clone() {
            readings.extend(self.prefixes.iter().filter_map(|prefix| reading.strip_prefix(prefix)));
        }
        if readings.len() == 1 {
            return Ok(literal);
        }
        let is_held = |name: &Name| {
            let is_absent = |error: Error| error.kind() == deltapack::ErrorKind::NotFound;
            self.inputs.iter().any(|(store, _)| !store.entry(name).is_err_and(is_absent))
        };
        Ok(readings.into_iter().find(is_held).unwrap_or(literal))
    }
}
