//! Copies a store into one that can change, with the packer's choice of names and metadata.

use std::io;
use std::path::Path;

use super::contents::is_local;
use super::edit::already_there;
use super::input::{Input, top_names};
use super::select::Selection;
use super::{PackOptions, PackReport};
use crate::entry::{Entry, Kind, Name};
use crate::error::{ErrorKind, Result};
use crate::event::Event;
use crate::read::Found;
use crate::spill::Scratch;
use crate::store::{Store, Transaction, open_listed};

/// Puts `from` in `store` into a transaction under the name `to`, as [`PackEdit::add`](crate::PackEdit::add)
/// does for a pack. The caller commits.
///
/// `destination` is the file behind the transaction, so that it is not copied into itself. Of the
/// options, those on names, times and owners apply. Hard links become files.
pub fn copy(
    store: &dyn Store,
    from: &Name,
    into: &mut dyn Transaction,
    to: &Name,
    overwrite: bool,
    destination: Option<&Path>,
    options: &PackOptions,
) -> Result<PackReport> {
    options.check()?;
    let input = Input::new(store, from, to, Selection::new(store, from, destination, options)?)?;
    input.require_seekable()?;
    // A name at the top that the options leave out replaces nothing.
    for name in top_names(store, from, to)?.into_iter().filter(|name| !to.is_root() || input.takes(name)) {
        match into.contains(&name)? {
            true if overwrite => into.remove(&name)?,
            true => {
                return Err(destination.into_iter().fold(already_there(&name), |error, path| error.with_path(path)));
            }
            false => {}
        }
    }
    let (Some(parent), true) = (to.parent().filter(|parent| !parent.is_root()), overwrite) else {
        return put_all(&input, into, destination, options);
    };
    // A transaction does not say what kind a name is, but it refuses to put anything below a file.
    match into.put(&Entry::directory(to.clone()), &mut io::empty()) {
        Err(error) if error.kind() == ErrorKind::Exists => {
            let above = std::iter::successors(Some(parent), Name::parent);
            for name in above.take_while(|name| !name.is_root()) {
                if into.contains(&name)? {
                    into.remove(&name)?;
                    break;
                }
            }
        }
        outcome => outcome?,
    }
    put_all(&input, into, destination, options)
}

fn put_all(
    input: &Input<'_>,
    into: &mut dyn Transaction,
    destination: Option<&Path>,
    options: &PackOptions,
) -> Result<PackReport> {
    let scratch = Scratch::preferring(destination.map(|path| crate::atomic::parent_dir(path).to_owned()));
    let mut report = PackReport::default();
    for found in input.walk(&scratch)? {
        let put = |Found { mut entry, .. }| {
            options.adjust(&mut entry);
            if entry.kind.has_content() {
                (entry.kind, entry.target, entry.links) = (Kind::File, Vec::new(), 1);
                into.put(&entry, &mut open_listed(input.store, &input.source_name(&entry.name)?)?)?;
            } else {
                into.put(&entry, &mut io::empty())?;
            }
            Ok(entry)
        };
        match found.and_then(put) {
            Ok(entry) => report.count(&entry),
            Err(error) if is_local(&error) => {
                report.skipped += 1;
                options.observer.tell(Event::Skipped(&error.into_kind(ErrorKind::Skipped)));
            }
            Err(error) => return Err(error),
        }
        options.observer.progress("copying", report.file_bytes, None);
    }
    Ok(PackReport { objects: report.files, ..report })
}
