//! Finds the name that a mistyped one was meant to be.

use std::path::Path;

use deltapack::{Error, ErrorKind, Kind, Name, Store};

use crate::report::with_hint;

/// Adds "did you mean" to the error for a name that `store`, opened at `location`, does not hold.
pub fn near_name(error: Error, store: &dyn Store, location: &Path) -> Error {
    let Some(missing) = error.name().filter(|_| error.kind() == ErrorKind::NotFound) else { return error };
    let is_local = location.as_os_str() != "-" && location.metadata().is_ok_and(|at| at.is_file() || at.is_dir());
    // Each of these takes about a tenth of a second, or a request or two.
    let budget = match is_local {
        true if store.as_pack().is_some() => 200_000,
        true => 20_000,
        false => 1000,
    };
    let search = Search { store, is_local, budget };
    match search.near(missing) {
        Some(near) => with_hint(&error, format_args!("did you mean {near}?")),
        None => error,
    }
}

struct Search<'a> {
    store: &'a dyn Store,
    /// Elsewhere each lookup costs, so only the name's own directory is searched.
    is_local: bool,
    /// How many entries may be listed.
    budget: usize,
}

/// More parts than this are not a slip of the hand.
const MAX_PARTS: usize = 64;

impl Search<'_> {
    fn holds(&self, name: &Name) -> bool {
        self.store.entry(name).is_ok()
    }

    fn near(&self, missing: &Name) -> Option<Name> {
        let tries = if self.is_local { MAX_PARTS } else { 1 };
        let above = || std::iter::successors(missing.parent(), Name::parent).take(tries);
        let directory = above().find(|name| self.store.entry(name).is_ok_and(|entry| entry.kind == Kind::Directory))?;
        // Names are relative to the packed directory, whose own name people tend to put in front.
        let without_start = || {
            let mut ends: Vec<_> =
                above().filter(|_| self.is_local).filter_map(|start| missing.strip_prefix(&start)).collect();
            ends.reverse();
            ends.into_iter().find(|end| self.holds(end))
        };
        self.near_below(&directory, missing).or_else(without_start)
    }

    /// `directory` is the last part of `missing` that is there.
    fn near_below(&self, directory: &Name, missing: &Name) -> Option<Name> {
        let below = missing.strip_prefix(directory)?;
        let mut parts = below.as_bytes().splitn(2, |&byte| byte == b'/');
        let (wrong, rest) = (parts.next()?, Name::new(parts.next().unwrap_or_default()).ok()?);
        let (wrong, ending) = (folded(wrong), [b"/", below.as_bytes()].concat());
        let (mut alike, mut deeper) = (Vec::new(), None);
        for entry in self.store.list(directory).ok()?.take(self.budget).flatten() {
            if entry.name.parent().as_ref() == Some(directory) {
                alike.extend(distance(&wrong, &folded(entry.name.leaf())).map(|distance| (distance, entry.name)));
            } else if self.is_local && deeper.is_none() && entry.name.as_bytes().ends_with(&ending) {
                deeper = Some(entry.name);
            }
        }
        alike.sort();
        let mut mended = alike.iter().take(16).filter_map(|(_, name)| name.join(&rest).ok());
        mended.find(|name| rest.is_root() || self.holds(name)).or(deeper).filter(|near| near != missing)
    }
}

fn folded(part: &[u8]) -> String {
    String::from_utf8_lossy(part).to_lowercase()
}

/// How many slips lie between two parts, if they are few. A forgotten extension counts as one.
fn distance(typed: &str, there: &str) -> Option<usize> {
    if there.strip_prefix(typed).is_some_and(|extension| extension.starts_with('.')) {
        return Some(1);
    }
    let allowed = (typed.chars().count() / 3).min(3);
    // The comparison takes the product of the lengths, so long parts must match but for case.
    if typed.len() > 100 || typed.len().abs_diff(there.len()) > allowed {
        return (typed == there).then_some(0);
    }
    Some(strsim::osa_distance(typed, there)).filter(|&distance| distance <= allowed)
}
