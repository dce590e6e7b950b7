//! A tree in memory: what is packed, and what readers must then show.

use std::collections::BTreeMap;
use std::io::{Cursor, Read};

use deltapack::{
    Content, Entries, Entry, Error, ErrorKind, Kind, Name, ObjectId, Output, PackOptions, Result, Store, pack_to,
};

pub fn name(path: impl AsRef<[u8]>) -> Name {
    Name::new(path).unwrap()
}

/// Its entries have the link counts that a pack gives them. Directories must be added before what is in them.
#[derive(Clone, Default)]
pub struct Tree(BTreeMap<Name, (Entry, Vec<u8>)>);

impl Tree {
    fn insert(&mut self, entry: Entry, content: Vec<u8>) -> &mut Entry {
        &mut self.0.entry(entry.name.clone()).or_insert((entry, content)).0
    }

    pub fn file(&mut self, path: impl AsRef<[u8]>, content: impl Into<Vec<u8>>) -> &mut Entry {
        let content = content.into();
        self.insert(Entry::file(name(path), content.len() as u64), content)
    }

    pub fn directory(&mut self, path: impl AsRef<[u8]>) -> &mut Entry {
        let mut entry = Entry::directory(name(path));
        entry.links = 2;
        self.0.get_mut(&entry.name.parent().unwrap()).into_iter().for_each(|(parent, _)| parent.links += 1);
        self.insert(entry, Vec::new())
    }

    pub fn symlink(&mut self, path: impl AsRef<[u8]>, target: impl Into<Vec<u8>>) -> &mut Entry {
        self.insert(Entry::symlink(name(path), target), Vec::new())
    }

    /// `path` must sort behind `file`.
    pub fn hard_link(&mut self, path: impl AsRef<[u8]>, file: impl AsRef<[u8]>) {
        let (file, content) = self.0.get_mut(&name(file)).unwrap();
        file.links += 1;
        let (link, content) = (Entry::hard_link(name(path), file), content.clone());
        self.insert(link, content);
    }

    /// Every file and hard link, with its content.
    pub fn files(&self) -> impl Iterator<Item = (&Name, &[u8])> {
        self.0
            .iter()
            .filter(|(_, (entry, _))| entry.kind.has_content())
            .map(|(name, (_, content))| (name, &content[..]))
    }

    /// The entries as a pack of this tree lists them.
    pub fn entries(&self) -> Vec<Entry> {
        let with_id = |(entry, content): &(Entry, Vec<u8>)| {
            let mut entry = entry.clone();
            entry.id = entry.kind.has_content().then(|| ObjectId::of(content));
            entry
        };
        self.0.values().map(with_id).collect()
    }

    pub fn pack(&self, set: impl FnOnce(&mut PackOptions)) -> Vec<u8> {
        let (mut bytes, mut options) = (Vec::new(), PackOptions::default());
        set(&mut options);
        assert_eq!(pack_to(self, Output::stream(&mut bytes), &options).unwrap().skipped, 0);
        bytes
    }

    fn find(&self, name: &Name) -> Result<&(Entry, Vec<u8>)> {
        self.0.get(name).ok_or_else(|| Error::new(ErrorKind::NotFound, "not found").with_name(name))
    }
}

impl Store for Tree {
    fn entry(&self, name: &Name) -> Result<Entry> {
        if name.is_root() { Ok(Entry::directory(Name::root())) } else { Ok(self.find(name)?.0.clone()) }
    }

    fn list(&self, path: &Name) -> Result<Entries<'_>> {
        let below = self.entry(path)?.name;
        let entries = self.0.range(below.clone()..).take_while(move |(name, _)| name.starts_with(&below));
        Ok(Box::new(entries.map(|(_, (entry, _))| Ok(entry.clone()))))
    }

    fn get(&self, name: &Name) -> Result<Content<'_>> {
        Ok(Box::new(Cursor::new(&self.find(name)?.1)))
    }

    fn is_sorted(&self) -> bool {
        true
    }
}

pub fn read_all(content: Result<Content<'_>>) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    content?.read_to_end(&mut bytes)?;
    Ok(bytes)
}

pub fn list_all(store: &dyn Store) -> Result<Vec<Entry>> {
    store.list(&Name::root())?.collect()
}

/// Entries in the form that `fixtures/golden/README.md` defines.
pub fn listing(entries: &[Entry]) -> String {
    let quote = |bytes: &[u8]| -> String {
        let is_plain = |byte: u8| byte.is_ascii_graphic() && !b"%=".contains(&byte);
        bytes
            .iter()
            .map(|&byte| if is_plain(byte) { char::from(byte).into() } else { format!("%{byte:02x}") })
            .collect()
    };
    let line = |entry: &Entry| {
        let Entry { name, kind, mode, owner, mtime, size, id, target, xattrs, links, .. } = entry;
        let letters = [(Kind::File, 'f'), (Kind::Directory, 'd'), (Kind::Symlink, 'l'), (Kind::HardLink, 'h')];
        let letter = letters.iter().find(|(known, _)| known == kind).unwrap().1;
        let owner = owner.map_or("-".into(), |owner| format!("{}:{}", owner.uid, owner.gid));
        let mut words = vec![
            quote(name.as_bytes()),
            format!("{letter} {mode:o} {owner} {}.{:09} {links}", mtime.seconds, mtime.nanos),
        ];
        words.extend(id.map(|id| format!("{size} {id}")));
        words.extend((!target.is_empty()).then(|| format!("-> {}", quote(target))));
        words.extend(xattrs.iter().map(|(name, value)| format!("{}={}", quote(name), quote(value))));
        words.join(" ") + "\n"
    };
    entries.iter().map(line).collect()
}
