//! Changes the names in the directory. By now every new file is durable, staged or in its place.

use std::collections::{BTreeSet, HashMap};

use rustix::fs::{Access, AtFlags, OFlags};
use rustix::io::Errno;

use super::compare::Way;
use super::stage::overwrite;
use super::status::Status;
use super::tree::is_any;
use super::wanted::Item;
use super::{Job, metadata, state};
use crate::entry::{Entry, Kind, Name, Owner};
use crate::error::{Error, ErrorKind, Result};
use crate::event::Event;
use crate::restore::metadata::SET_GID;

/// The name under which an entry is made in a directory that is on another file system than the state.
const BESIDE: &[u8] = b".deltapack-update.new";
const STICKY: u32 = 0o1000;

/// The entries that get a new inode.
fn placed<'a>(job: &Job<'a>, ways: &[Way]) -> impl Iterator<Item = &'a Entry> {
    job.wanted.items.iter().zip(ways).filter(|(_, way)| !way.keeps_inode()).map(|(item, _)| &item.entry)
}

/// The directories in which a name comes, goes or is replaced.
fn changing_dirs(job: &Job<'_>, ways: &[Way]) -> BTreeSet<Name> {
    let names = job.inventory.doomed.iter().chain(placed(job, ways).map(|entry| &entry.name));
    names.filter_map(Name::parent).collect()
}

/// Refuses now what can be seen to fail later, when it would leave the update unfinished.
pub(super) fn check(job: &Job<'_>, ways: &[Way]) -> Result<()> {
    let (tree, user) = (job.tree, rustix::process::geteuid());
    let max_leaf_len = tree.max_leaf_len().unwrap_or(u64::MAX);
    for entry in placed(job, ways) {
        if entry.name.leaf().len() as u64 > max_leaf_len || entry.target.len() >= libc::PATH_MAX as usize {
            return Err(tree.fail("cannot create", &entry.name, Errno::NAMETOOLONG));
        }
    }
    let (root, found) = (tree.status(&Name::root())?, &job.inventory.found);
    let directory = |name: &Name| {
        let status = if name.is_root() { root.as_ref() } else { found.get(name) };
        status.filter(|status| status.kind == Some(Kind::Directory))
    };
    let is_foreign = |status: &Status| !user.is_root() && status.owner.uid != user.as_raw();
    let mut written = changing_dirs(job, ways);
    // Any change puts the state there.
    written.extend((!written.is_empty() || ways.iter().any(|way| *way != Way::Keep)).then(Name::root));
    for dir in written.iter().filter(|dir| directory(dir).is_some_and(is_foreign)) {
        let access = Access::WRITE_OK | Access::EXEC_OK;
        let outcome = tree.at(dir, |parent, leaf| Ok(rustix::fs::accessat(parent, leaf, access, AtFlags::EACCESS)?));
        outcome.map_err(|cause| tree.fail("cannot change what is in it", dir, cause))?;
    }
    let leaving = job.inventory.doomed.iter().chain(placed(job, ways).map(|entry| &entry.name));
    for (name, status) in leaving.filter_map(|name| found.get_key_value(name)) {
        let Some(parent) = name.parent().and_then(|parent| directory(&parent)) else { continue };
        if status.kind == Some(Kind::Directory) && status.inode.0 != parent.inode.0 {
            return Err(tree.fail("another file system is mounted here, so it cannot go", name, Errno::BUSY));
        }
        if parent.mode & STICKY != 0 && is_foreign(parent) && is_foreign(status) {
            return Err(tree.fail("only its owner may remove or replace it", name, Errno::PERM));
        }
    }
    Ok(())
}

/// Returns the entries that were skipped.
pub(super) fn commit(job: &Job<'_>, ways: &[Way]) -> Result<BTreeSet<Name>> {
    let (tree, items, inventory) = (job.tree, &job.wanted.items, job.inventory);
    let all = || items.iter().zip(ways).enumerate();
    let placed = || all().filter(|(_, (_, way))| !way.keeps_inode());
    let changing_dirs = changing_dirs(job, ways);
    for (dir, status) in changing_dirs.iter().filter_map(|dir| inventory.found.get_key_value(dir)) {
        // A file that is about to give way may have other names, which would keep the wider mode.
        if status.kind == Some(Kind::Directory) {
            tree.widen(dir, status, 0o700);
        }
    }
    for (index, (_, way)) in all() {
        if let Way::Convert(_, name) = way {
            tree.rename(name, &state::staged(index))?;
        }
    }
    // A file must have left its name for good before that, or its directory, is removed or replaced.
    tree.sync()?;
    for name in inventory.doomed.iter().rev() {
        tree.remove(name, inventory.found.get(name).is_some_and(|status| status.kind == Some(Kind::Directory)))?;
    }
    let mut skipped = BTreeSet::new();
    let mut is_free = |index: usize| -> Result<bool> {
        let Item { entry: Entry { name, .. }, file, .. } = &items[index];
        let mut rests_on = name.parent().into_iter().chain(file.map(|file| items[file].entry.name.clone()));
        // A name that the listing lacked and that is taken now has a twin that differs only in case.
        let is_new = job.old(index).is_none() || inventory.doomed.contains(name);
        let why = match rests_on.find(|other| skipped.contains(other)) {
            Some(other) => format!("{other} was left out"),
            None if is_new && tree.status(name)?.is_some() => {
                "on this file system it is the same name as another".to_owned()
            }
            None => return Ok(true),
        };
        job.options.observer.tell(Event::Skipped(&Error::skipped(name, why)));
        skipped.insert(name.clone());
        Ok(false)
    };
    for (index, (item, _)) in placed().filter(|(_, (item, _))| item.entry.kind == Kind::Directory) {
        if is_free(index)? {
            tree.make_dir(&item.entry.name)?;
        }
    }
    // A file must not be renamed into a directory that a power cut could still take away.
    tree.sync()?;
    let owners = owners_in(job, &changing_dirs)?;
    for (index, (item, _)) in placed().filter(|(_, (item, _))| item.entry.kind != Kind::Directory) {
        if is_free(index)? {
            let inherited = || owners.get(item.entry.name.split().0).copied();
            place(job, index, job.old(index).map(|old| old.owner).or_else(inherited))?;
        }
    }
    // Backwards, so that a directory is closed after all that is below it.
    for (_, (item, way)) in all().rev() {
        let entry = &item.entry;
        let is_due = match entry.kind {
            Kind::Directory => *way != Way::Keep || changing_dirs.contains(&entry.name),
            _ => matches!(way, Way::SetMetadata | Way::Rewrite(_)),
        };
        if is_due && !skipped.contains(&entry.name) {
            match metadata::set(job, &entry.name, entry, None) {
                // Only its owner may do that, and no later run would fare better.
                Err(error) if error.io_error().is_some_and(|cause| is_any(cause, &[Errno::PERM])) => {
                    job.options.observer.tell(Event::Skipped(&error.into_kind(ErrorKind::Skipped)));
                    skipped.insert(entry.name.clone());
                }
                outcome => outcome?,
            }
        }
        tree.narrow(&entry.name);
    }
    Ok(skipped)
}

/// For each of `dirs`, the owner that a new entry would have had if it had been made there, where
/// a set-group-id bit sets that apart from being made in the state's directory.
fn owners_in<'a>(job: &Job<'_>, dirs: &'a BTreeSet<Name>) -> Result<HashMap<&'a [u8], Owner>> {
    let group_from = |dir: &Name| -> Result<Option<u32>> {
        Ok(job.tree.status(dir)?.filter(|status| status.mode & SET_GID != 0).map(|status| status.owner.gid))
    };
    let (uid, own_group) = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
    let otherwise = group_from(&Name::root())?.map(|_| own_group);
    let mut owners = HashMap::new();
    for dir in dirs {
        owners.extend(group_from(dir)?.or(otherwise).map(|gid| (dir.as_bytes(), Owner { uid, gid })));
    }
    Ok(owners)
}

/// Puts a file, symlink or hard link under its name in one step, complete with its metadata.
fn place(job: &Job<'_>, index: usize, owner: Option<Owner>) -> Result<()> {
    let (tree, item) = (job.tree, &job.wanted.items[index]);
    let (entry, staged) = (&item.entry, state::staged(index));
    let inode = |name| Ok::<_, Error>(tree.status(name)?.map(|status| status.inode));
    // A file that was taken over may be under this name still, and a rename onto itself does nothing.
    if let Some(file) = item.file
        && inode(&entry.name)? == inode(&job.wanted.items[file].entry.name)?
    {
        return Ok(());
    }
    let by_way_of = |temporary: &Name| -> Result<()> {
        match item.file {
            Some(file) => tree.link(&job.wanted.items[file].entry.name, temporary)?,
            None if entry.kind == Kind::Symlink => tree.symlink(&entry.target, temporary)?,
            None if *temporary == staged => {}
            None => {
                let copy = tree.create(temporary)?;
                overwrite(&copy, tree.open_file(&staged, OFlags::RDONLY)?.file, entry.size, &|_| {})?;
                copy.set_len(entry.size)?;
                job.check(index, &copy)?;
                copy.sync()?;
            }
        }
        if item.file.is_none() {
            metadata::set(job, temporary, entry, owner)?;
        }
        tree.rename(temporary, &entry.name)
    };
    let temporary = if entry.kind == Kind::File { staged.clone() } else { state::new_link() };
    match by_way_of(&temporary) {
        Err(error) if error.io_error().is_some_and(|cause| is_any(cause, &[Errno::XDEV])) => {
            let beside = entry.name.parent().unwrap_or_default().child(BESIDE)?;
            tree.remove(&state::new_link(), false)?;
            tree.remove(&beside, false)?;
            by_way_of(&beside)
        }
        outcome => outcome,
    }
}
