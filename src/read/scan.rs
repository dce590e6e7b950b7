//! Walking a pack's entries in path order.

use std::ops::Range;

use super::Pack;
use crate::entry::{Kind, Name, path_order};
use crate::error::{Error, Result};
use crate::format::{EntryPage, Listed, RegionId};

/// Entries from some place on. A damaged page gives one error, and the walk goes on behind it.
pub(crate) struct Scan<'a> {
    pack: &'a Pack,
    /// The walk ends when it leaves this path.
    path: Name,
    page: Option<EntryPage>,
    next_page: u64,
    /// Entries that sort before this are passed over.
    least: Vec<u8>,
    /// The entry before, and the ordinal due next; unknown at a start in the middle, or after damage.
    last: Option<(Name, Kind)>,
    next_ordinal: Option<u64>,
    is_done: bool,
}

impl Pack {
    /// Walks `path` and all below it.
    pub(crate) fn scan(&self, path: &Name) -> Result<Scan<'_>> {
        if path.is_root() {
            let last = Some((Name::root(), Kind::Directory));
            return Ok(Scan { last, next_ordinal: Some(0), ..self.scan_from(0, path, &[]) });
        }
        let (_, page) = self.lookup_page(path).map_err(|error| error.for_name(path))?;
        Ok(self.scan_from(page, path, path.as_bytes()))
    }

    fn scan_from(&self, next_page: u64, path: &Name, least: &[u8]) -> Scan<'_> {
        let (path, least) = (path.clone(), least.to_vec());
        Scan { pack: self, path, page: None, next_page, least, last: None, next_ordinal: None, is_done: false }
    }

    fn page_count(&self) -> u64 {
        self.header.entry_pages().count().unwrap_or(0)
    }

    /// The last of `pages` that does not start behind `name`, or else the first. It gallops, since
    /// the answer is mostly near.
    fn search_pages(&self, pages: Range<u64>, name: &[u8]) -> Result<u64> {
        let holds = |number| {
            let listed = self.entry_page(number, false)?.next();
            let listed = listed.map_err(|error| self.malformed(RegionId::ENTRY_PAGES, number, error))?;
            Ok::<_, Error>(listed.is_some_and(|first| path_order(first.entry.name.as_bytes(), name).is_le()))
        };
        let (mut low, mut high, mut step) = (pages.start, pages.end, 1);
        while low + 1 < high {
            let middle = (low + step).min(low + (high - low) / 2);
            if holds(middle)? { (low, step) = (middle, step * 2) } else { high = middle }
        }
        Ok(low)
    }

    /// A hard link must lead to a file with the same content: never to something outside the pack.
    fn check_hard_link(&self, link: &Listed, link_page: u64) -> Result<()> {
        // Not through the name table: with many names in one bucket, each link would read them all.
        let target = &link.entry.target[..];
        let page = self.search_pages(0..link_page + 1, target);
        let file = match page.and_then(|page| self.entry_page(page, false)?.next_from(target)) {
            // The link has an object of its own, so it outlives damage to the file's page.
            Err(error) if error.is_damage() => return Ok(()),
            outcome => outcome?.filter(|file| file.entry.name.as_bytes() == target),
        };
        if file.is_some_and(|file| file.entry.kind == Kind::File && file.entry.links > 1 && file.object == link.object)
        {
            return Ok(());
        }
        self.labelled(Err(Error::damaged("it is a hard link to no file of the pack").with_name(&link.entry.name)))
    }
}

impl Scan<'_> {
    /// The page that the last entry came from.
    pub(super) fn page_number(&self) -> u64 {
        self.next_page - 1
    }

    fn next_in_pages(&mut self) -> Result<Option<Listed>> {
        let pack = self.pack;
        loop {
            if let Some(page) = &mut self.page {
                let listed = page.next_from(&self.least);
                if let Some(listed) =
                    listed.map_err(|error| pack.malformed(RegionId::ENTRY_PAGES, self.next_page - 1, error))?
                {
                    self.least.clear();
                    return Ok(Some(listed));
                }
            }
            let number = self.next_page;
            if number >= pack.page_count() {
                self.is_done = true;
                let is_short = self.next_ordinal.is_some_and(|count| count != pack.header.entry_count);
                return if is_short {
                    pack.labelled(Err(Error::damaged("the header miscounts the entries")))
                } else {
                    Ok(None)
                };
            }
            self.next_page += 1;
            let page = self.page.insert(pack.entry_page(number, true)?);
            if self.next_ordinal.replace(page.ordinals.end).is_some_and(|due| due != page.ordinals.start) {
                return Err(pack.malformed(
                    RegionId::ENTRY_PAGES,
                    number,
                    Error::damaged("the page misnumbers its entries"),
                ));
            }
        }
    }

    /// Checks an entry against the one before it.
    fn check(&mut self, listed: &Listed) -> Result<()> {
        let (name, kind) = (&listed.entry.name, listed.entry.kind);
        if let Some((last, last_kind)) = &self.last {
            let parent = name.split().0;
            let in_directory = match last.as_bytes().strip_prefix(parent) {
                Some([]) => *last_kind == Kind::Directory,
                Some([next, ..]) => parent.is_empty() || *next == b'/',
                None => false,
            };
            if name <= last || !in_directory {
                let flaw =
                    if name <= last { "the name is repeated or out of order" } else { "its parent is not a directory" };
                return self.pack.labelled(Err(Error::damaged(flaw).with_name(name)));
            }
        }
        self.last = Some((name.clone(), kind));
        if kind == Kind::HardLink { self.pack.check_hard_link(listed, self.page_number()) } else { Ok(()) }
    }
}

impl Iterator for Scan<'_> {
    type Item = Result<Listed>;

    fn next(&mut self) -> Option<Result<Listed>> {
        if self.is_done {
            return None;
        }
        match self.next_in_pages() {
            Ok(Some(listed)) if listed.entry.name.starts_with(&self.path) => Some(self.check(&listed).map(|()| listed)),
            Ok(_) => {
                self.is_done = true;
                None
            }
            Err(error) => {
                self.is_done |= error.kind() != crate::ErrorKind::Damaged;
                (self.page, self.last, self.next_ordinal) = (None, None, None);
                Some(Err(error))
            }
        }
    }
}
