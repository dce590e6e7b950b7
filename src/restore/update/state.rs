//! The directory in which an update keeps its marker, staged files and journals until it is finished.

use rustix::fs::OFlags;

use super::tree::Tree;
use super::wanted::Wanted;
use crate::entry::{Kind, Name, ObjectId, escape};
use crate::error::{Error, ErrorKind, Result};

pub(super) const STATE_DIR: &[u8] = b".deltapack-update";
const MARKER_HEAD: &str = "An update of this directory is unfinished. Run the same command again.";
const MAX_MARKER_LEN: usize = 4096;
/// The room that the marker takes.
pub(super) const MARKER_ROOM: u64 = MAX_MARKER_LEN as u64;

pub(super) struct State<'a> {
    tree: &'a Tree<'a>,
    marker: String,
    /// Part of a journal's name: a journal only fits the pack that it was made from.
    journal_tag: String,
    exists: bool,
    /// Whether an earlier run of this update may have changed the directory.
    pub(super) is_resumed: bool,
}

fn dir() -> Name {
    Name::trusted(STATE_DIR)
}

fn inside(leaf: &str) -> Name {
    Name::trusted(&[STATE_DIR, b"/", leaf.as_bytes()].concat())
}

/// Where the new content of an item waits.
pub(super) fn staged(item: usize) -> Name {
    inside(&format!("{item}.new"))
}

/// Where a link is made before it is renamed to its place.
pub(super) fn new_link() -> Name {
    inside("link")
}

fn marker() -> Name {
    inside("unfinished")
}

impl<'a> State<'a> {
    /// Looks for an unfinished update, and fails if it is not this one.
    pub(super) fn find(tree: &'a Tree<'a>, wanted: &Wanted<'_>) -> Result<Self> {
        let digest = wanted.digest();
        let pack_id = wanted.pack.map_or(digest, |pack| pack.id());
        let journal_tag = format!("{:.16}", ObjectId::of(&[*digest.as_bytes(), *pack_id.as_bytes()].concat()));
        let path = if wanted.prefix.is_root() { String::new() } else { format!(" {}", wanted.prefix) };
        let source: String = format!("{}{path}", wanted.store.label()).chars().take(MAX_MARKER_LEN / 5).collect();
        let marker = format!("{MARKER_HEAD}\n{digest}\n{source}\n");
        let mut state = Self { tree, marker, journal_tag, exists: false, is_resumed: false };
        let Some(status) = tree.status(&dir())? else { return Ok(state) };
        let refuse = |why: String| Err(Error::new(ErrorKind::Exists, why).with_path(tree.path));
        if status.kind != Some(Kind::Directory) {
            return refuse(format!("{} is in the way: updates keep their state under this name", dir()));
        }
        state.exists = true;
        // The marker is durable before the first change and outlives the last, so without a whole one,
        // all that is here is left over.
        match state.read_marker()? {
            Some((other, source)) if other != digest => {
                let from = if source.is_empty() { String::new() } else { format!(" (from {source})") };
                let way_out = format!("run that again first, or remove {} and update from a full pack", dir());
                return refuse(format!("a different update{from} is unfinished; {way_out}"));
            }
            marker => state.is_resumed = marker.is_some(),
        }
        Ok(state)
    }

    fn read_marker(&self) -> Result<Option<(ObjectId, String)>> {
        if self.tree.status(&marker())?.is_none() {
            return Ok(None);
        }
        let mut bytes = [0; MAX_MARKER_LEN];
        self.tree.open_file(&marker(), OFlags::RDONLY)?.read(0, &mut bytes)?;
        let mut lines = bytes.split(|&byte| byte == b'\n' || byte == 0).skip(1);
        let digest = lines.next().and_then(|line| str::from_utf8(line).ok()?.parse().ok());
        Ok(digest.map(|digest| (digest, escape(lines.next().unwrap_or_default()).to_string())))
    }

    pub(super) fn exists(&self) -> bool {
        self.exists
    }

    pub(super) fn journal(&self, item: usize) -> Name {
        inside(&format!("{item}.{}.journal", self.journal_tag))
    }

    /// Removes the journals that other packs of the same tree left: once a file changes under one, it tells lies.
    pub(super) fn remove_other_journals(&self) -> Result<()> {
        let ours = format!(".{}.journal", self.journal_tag);
        for (name, _) in if self.is_resumed { self.tree.children(&dir())? } else { Vec::new() } {
            if name.leaf().ends_with(b".journal") && !name.leaf().ends_with(ours.as_bytes()) {
                self.tree.remove(&name, false)?;
            }
        }
        self.tree.sync()
    }

    /// Writes the marker, which is durable with the next sync.
    pub(super) fn begin(&self) -> Result<()> {
        if self.is_resumed {
            return Ok(());
        }
        if self.exists {
            self.remove_files()?
        } else {
            self.tree.make_dir(&dir())?
        }
        self.tree.create(&marker())?.write(0, self.marker.as_bytes())
    }

    fn remove_files(&self) -> Result<()> {
        let mut names: Vec<_> = self.tree.children(&dir())?.into_iter().map(|(name, _)| name).collect();
        names.sort_by_key(|name| *name == marker());
        names.iter().try_for_each(|name| self.tree.remove(name, false))
    }

    /// Removes all of it, for good: a marker that came back would hold up the next update.
    pub(super) fn end(&self) -> Result<()> {
        if self.tree.status(&dir())?.is_some() {
            self.remove_files()?;
            self.tree.remove(&dir(), true)?;
        }
        self.tree.sync()
    }
}
