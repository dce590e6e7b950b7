//! Decides what each entry needs. Nothing is changed here.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicU64, Ordering};

use rayon::prelude::*;
use rustix::fs::OFlags;

use super::status::{Inode, Status};
use super::wanted::Item;
use super::{Job, metadata, reuse, state};
use crate::entry::{Kind, Name};
use crate::error::Result;
use crate::format::{BaseFile, Body};
use crate::restore::in_place::Journal;

/// Below this size a second copy costs less than the syncs of a journal, or a search for the same content.
pub(super) const LARGE: u64 = 64 << 10;

/// Where new content comes from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Origin {
    Store,
    /// A file in the directory that has it.
    Copy(Name),
    /// The same, but that name is going away, so the file itself can be taken over.
    Adopt(Name),
    /// An earlier run staged it, or wrote its journal.
    Prepared,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Way {
    Keep,
    SetMetadata,
    /// A directory, symlink or hard link is made.
    Make,
    /// A file is written under another name, then renamed.
    Stage(Origin),
    /// The file under the item's name is changed in place.
    Rewrite(Origin),
    /// The file under another name, which has no more use for it, is changed in place and then renamed.
    Convert(Origin, Name),
}

impl Way {
    /// Whether the inode under the item's name stays there.
    pub(super) fn keeps_inode(&self) -> bool {
        matches!(self, Self::Keep | Self::SetMetadata | Self::Rewrite(_))
    }
}

/// One way for each item.
pub(super) fn compare(job: &Job<'_>) -> Result<Vec<Way>> {
    let items = &job.wanted.items;
    let (done, total) = (AtomicU64::new(0), items.iter().map(|item| item.entry.size).sum());
    let look = |(index, item): (usize, &Item)| {
        let way = look_at(job, index)?;
        let done = done.fetch_add(item.entry.size, Ordering::Relaxed) + item.entry.size;
        job.options.observer.progress("comparing", done, Some(total));
        Ok(way)
    };
    let mut ways = job.workers.install(|| items.par_iter().enumerate().map(look).collect::<Result<Vec<_>>>())?;
    let claimed = claim_inodes(job, &mut ways);
    reuse::choose(job, &mut ways, &claimed)?;
    for (index, item) in items.iter().enumerate() {
        if let Some(file) = item.file {
            let inode = |index| job.old(index).map(|old| old.inode);
            ways[index] = if ways[file].keeps_inode() && inode(file) == inode(index) { Way::Keep } else { Way::Make };
        }
    }
    Ok(ways)
}

/// What an item needs, seen by itself.
fn look_at(job: &Job<'_>, index: usize) -> Result<Way> {
    let Item { entry, object, .. } = &job.wanted.items[index];
    let (name, old) = (&entry.name, job.old(index).filter(|old| old.kind == Some(entry.kind)));
    let is_same = |old: &&Status| match entry.id {
        Some(id) => job.inventory.holds(name, old, id, entry.size),
        None => entry.kind == Kind::Directory || job.tree.read_link(name).is_ok_and(|target| target == entry.target),
    };
    if let Some(old) = old.filter(is_same) {
        return Ok(if metadata::matches(job.tree, entry, old) { Way::Keep } else { Way::SetMetadata });
    }
    let Some(id) = entry.id.filter(|_| entry.kind == Kind::File) else { return Ok(Way::Make) };
    if job.state.is_resumed {
        let staged = state::staged(index);
        if job.tree.status(&staged)?.is_some_and(|status| job.inventory.holds(&staged, &status, id, entry.size)) {
            return Ok(Way::Stage(Origin::Prepared));
        }
        if let Some(host) = journalled_file(job, index)? {
            return Ok(if host == *name {
                Way::Rewrite(Origin::Prepared)
            } else {
                Way::Convert(Origin::Prepared, host)
            });
        }
    }
    if entry.size == 0 {
        return Ok(Way::Stage(Origin::Store));
    }
    // A name that is going away is the best source, since its file can be taken over.
    let copies = if entry.size >= LARGE { job.inventory.copies(id, entry.size) } else { &[] };
    let copy = copies.iter().take(16).find(|copy| job.inventory.doomed.contains(copy)).or(copies.first()).cloned();
    let copy = copy.or_else(|| {
        let Body::External { hint } = &object.as_ref()?.body else { return None };
        let hint = if hint.is_root() { job.wanted.prefix.join(name).ok()? } else { hint.clone() };
        Some(job.inventory.locate(&BaseFile { id, size: entry.size, hint })?.0)
    });
    Ok(Way::Stage(copy.map_or(Origin::Store, Origin::Copy)))
}

/// The file that an earlier run set out to rewrite into this item, if it and its journal are there.
fn journalled_file(job: &Job<'_>, index: usize) -> Result<Option<Name>> {
    let journal = job.state.journal(index);
    if job.tree.status(&journal)?.is_none() {
        return Ok(None);
    }
    let name = match Journal::open(job.tree.open_file(&journal, OFlags::RDONLY)?) {
        Err(error) if error.is_damage() => return Ok(None),
        journal => journal?.header().old.name.clone(),
    };
    Ok(job.inventory.found.get(&name).is_some_and(|status| status.kind == Some(Kind::File)).then_some(name))
}

/// Lets each file that stays serve one item only, and has those copied whose new metadata would show
/// under a name that the update may not touch.
fn claim_inodes(job: &Job<'_>, ways: &mut [Way]) -> HashSet<Inode> {
    let mut our_names: HashMap<Inode, u64> = HashMap::new();
    for (name, status) in job.inventory.found.iter().filter(|(_, status)| status.links > 1) {
        let is_ours = job.inventory.doomed.contains(name) || job.wanted.find(name).is_some();
        *our_names.entry(status.inode).or_default() += u64::from(is_ours);
    }
    let mut claimed = HashSet::new();
    for turn in [Way::Keep, Way::SetMetadata] {
        for (index, way) in ways.iter_mut().enumerate().filter(|(_, way)| **way == turn) {
            let Some(old) = job.old(index).filter(|old| old.kind == Some(Kind::File) && old.links > 1) else {
                continue;
            };
            let would_show = turn == Way::SetMetadata && our_names.get(&old.inode).is_none_or(|&ours| ours < old.links);
            if would_show || !claimed.insert(old.inode) {
                *way = Way::Stage(Origin::Copy(job.wanted.items[index].entry.name.clone()));
            }
        }
    }
    claimed
}
