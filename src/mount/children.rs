//! Lists one directory, by jumping over what lies below each of its children.

use std::sync::Arc;

use super::tree::{Page, ROOT, Spot, Tree, place_of};
use crate::entry::{Entry, Kind, Name};
use crate::error::{ErrorKind, Result};
use crate::read::Pack;
use crate::source::Access;

/// Parsing a page costs about as much as looking at the start of this many.
const PARSE_EFFORT: u64 = 6;
/// How many damaged pages in a row a jump can see past.
const MAX_DAMAGED_RUN: usize = 16;

/// A directory's children, in order. A damaged page gives an error, and the listing goes on behind it.
pub(super) struct Children<'a> {
    tree: &'a Tree,
    dir: &'a Name,
    page: Page,
    index: usize,
    next_page: u64,
    /// The subdirectory whose contents come next.
    passing: Option<Name>,
    /// What the listing has cost so far, in looks at the start of a page.
    effort: u64,
}

impl<'a> Children<'a> {
    /// The children of `dir` that come behind the inode `after`, which is `dir` or one of them.
    pub(super) fn new(tree: &'a Tree, dir: &'a Spot, after: u64) -> Result<Self> {
        let dir = &dir.entry().name;
        let mut children = Self { tree, dir, page: Page::default(), index: 0, next_page: 0, passing: None, effort: 0 };
        if let Some((number, index)) = place_of(after) {
            children.next_page = number + 1;
            if number < tree.page_count() {
                let page = tree.page(number)?;
                let last = page.get(index).map(|listed| &listed.entry);
                children.passing = last.filter(|last| last.name != *dir).and_then(subdirectory);
                (children.page, children.index) = (page, index + 1);
            }
        }
        Ok(children)
    }

    fn advance(&mut self) -> Result<Option<Spot>> {
        loop {
            let rest = self.page.get(self.index..).unwrap_or_default();
            if let Some(passing) = &self.passing {
                self.index += rest.partition_point(|listed| listed.entry.name.starts_with(passing));
            }
            if let Some(entry) = self.page.get(self.index).map(|listed| &listed.entry) {
                if !entry.name.starts_with(self.dir) {
                    return Ok(None);
                }
                self.index += 1;
                // What is not a child here has lost its parent to damage.
                if entry.name.split().0 == self.dir.as_bytes() {
                    self.passing = subdirectory(entry);
                    return Ok(Some(Spot::new(Arc::clone(&self.page), self.next_page - 1, self.index - 1)));
                }
            } else if self.next_page < self.tree.page_count() {
                let number = self.jump()?;
                (self.page, self.index, self.next_page) = (Page::default(), 0, number + 1);
                self.effort += PARSE_EFFORT;
                self.page = self.tree.page(number)?;
            } else {
                return Ok(None);
            }
        }
    }

    /// The last page that starts below the subdirectory being passed, or else the next page. It
    /// gallops, since the answer is mostly near.
    fn jump(&mut self) -> Result<u64> {
        let (mut low, mut high, mut step) = (self.next_page, self.tree.page_count(), 1);
        while low + 1 < high
            && let Some(passing) = &self.passing
        {
            let middle = (low + step).min(low + (high - low) / 2);
            if self.lies_below(middle, passing)? {
                (low, step) = (middle, step * 2)
            } else {
                high = middle
            }
            self.effort += 1;
        }
        Ok(low)
    }

    /// A damaged page lies below `dir` if one of the next few starts there. That keeps damage deep
    /// in the tree from spoiling the listings above it.
    fn lies_below(&self, number: u64, dir: &Name) -> Result<bool> {
        let looks = (number..self.tree.page_count()).map(|number| self.tree.starts_below(number, dir));
        let is_damaged = |look: &Result<bool>| look.as_ref().is_err_and(|error| error.kind() == ErrorKind::Damaged);
        looks.take(MAX_DAMAGED_RUN).find(|look| !is_damaged(look)).unwrap_or(Ok(false))
    }
}

fn subdirectory(entry: &Entry) -> Option<Name> {
    (entry.kind == Kind::Directory).then(|| entry.name.clone())
}

impl Iterator for Children<'_> {
    type Item = Result<Spot>;

    fn next(&mut self) -> Option<Result<Spot>> {
        self.advance().transpose()
    }
}

/// The root's link count, which no page holds. The first `stat` of a mount waits for it, so it is
/// `None` where counting would take more than a few milliseconds, or a few requests.
pub(super) fn count_root_links(tree: &Tree) -> Option<u64> {
    let max_effort = match tree.store().as_pack().map(Pack::access) {
        Some(Access::Local) => 320,
        Some(_) => 2 * PARSE_EFFORT,
        None => u64::MAX,
    };
    let (mut children, mut links) = (Children::new(tree, tree.root(), ROOT).ok()?, 2);
    while children.effort <= max_effort {
        let Some(child) = children.next() else { return Some(links) };
        links += u64::from(child.ok()?.entry().kind == Kind::Directory);
    }
    None
}
