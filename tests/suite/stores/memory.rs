//! A store that the tests implement, as a user of the library would. It is also their model of a tree.

use std::collections::BTreeMap;
use std::io::Cursor;
use std::sync::Arc;

use deltapack::{Content, Entries, Entry, Error, ErrorKind, Kind, Name, Result, Store};

use super::support::name;

/// Names that share one `Arc` are hard links to each other.
#[derive(Clone, Default)]
pub struct Memory(pub BTreeMap<Name, Arc<(Entry, Vec<u8>)>>);

impl Memory {
    pub fn of<C: AsRef<[u8]>>(files: impl IntoIterator<Item = (&'static str, C)>) -> Self {
        let mut store = Self::default();
        files.into_iter().for_each(|(path, content)| store.file(path, content));
        store
    }

    /// Puts `entry` in place, with plain directories above it where there are none.
    pub fn put(&mut self, entry: Entry, content: impl AsRef<[u8]>) {
        self.insert(entry.name.clone(), Arc::new((entry, content.as_ref().to_vec())));
    }

    pub fn insert(&mut self, path: Name, node: Arc<(Entry, Vec<u8>)>) {
        if let Some(parent) = path.parent().filter(|parent| !parent.is_root() && !self.0.contains_key(parent)) {
            self.put(Entry::directory(parent), b"");
        }
        self.0.insert(path, node);
    }

    pub fn file(&mut self, path: impl AsRef<[u8]>, content: impl AsRef<[u8]>) {
        self.put(Entry::file(name(path), content.as_ref().len() as u64), content);
    }

    pub fn link(&mut self, path: impl AsRef<[u8]>, file: impl AsRef<[u8]>) {
        self.insert(name(path), Arc::clone(&self.0[&name(file)]));
    }

    pub fn remove(&mut self, path: &Name) {
        self.0.retain(|other, _| !other.starts_with(path));
    }

    pub fn content(&self, path: &Name) -> &[u8] {
        &self.0[path].1
    }
}

impl Store for Memory {
    fn entry(&self, path: &Name) -> Result<Entry> {
        if path.is_root() {
            return Ok(Entry::directory(Name::root()));
        }
        let node = self.0.get(path).ok_or_else(|| Error::new(ErrorKind::NotFound, "not found").with_name(path))?;
        let first = self.0.iter().find(|(_, other)| Arc::ptr_eq(node, other)).map_or(path, |(first, _)| first);
        let mut entry = node.0.clone();
        entry.name = first.clone();
        Ok(if first == path { entry } else { Entry::hard_link(path.clone(), &entry) })
    }

    /// Backwards, since a store need not promise any order.
    fn list(&self, path: &Name) -> Result<Entries<'_>> {
        let path = self.entry(path)?.name;
        Ok(Box::new(self.0.keys().rev().filter(move |other| other.starts_with(&path)).map(|other| self.entry(other))))
    }

    fn get(&self, path: &Name) -> Result<Content<'_>> {
        match self.entry(path)?.kind {
            Kind::File | Kind::HardLink => Ok(Box::new(Cursor::new(self.content(path)))),
            _ => Err(Error::new(ErrorKind::InvalidInput, "not a file").with_name(path)),
        }
    }
}
