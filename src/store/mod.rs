//! One interface for everything that holds a tree of files.

use std::io::Read;

use crate::entry::{Entry, Name};
use crate::error::Result;
use crate::source::Content;

/// A lazy listing. An error of kind [`Skipped`](crate::ErrorKind::Skipped) or
/// [`Damaged`](crate::ErrorKind::Damaged) stands for some entries only, and the listing goes on.
pub type Entries<'a> = Box<dyn Iterator<Item = Result<Entry>> + 'a>;

/// A tree of files that can be listed and read, from many threads at once.
pub trait Store: Send + Sync {
    /// The metadata of one name. The root is always there, as a directory.
    fn entry(&self, name: &Name) -> Result<Entry>;

    /// Lists `path` and everything below it. The root itself is not listed.
    fn list(&self, path: &Name) -> Result<Entries<'_>>;

    /// Opens the content of a file or hard link.
    fn get(&self, name: &Name) -> Result<Content<'_>>;

    /// Whether listings are in path order, hold each name once and every directory above it, and
    /// give a file with several names first as a file, with its [`links`](Entry::links), then as
    /// hard links to that. Other listings are brought into this form before they are used.
    fn is_sorted(&self) -> bool {
        false
    }

    /// What messages call this store.
    fn label(&self) -> String {
        String::new()
    }
}

/// A store that can change.
pub trait MutableStore: Store {
    /// Starts a set of changes that take effect together, or not at all.
    fn begin(&self) -> Result<Box<dyn Transaction + '_>>;

    /// [`Transaction::put`], as a transaction of its own.
    fn put(&self, entry: &Entry, content: &mut dyn Read) -> Result<()> {
        let mut transaction = self.begin()?;
        transaction.put(entry, content)?;
        transaction.commit()
    }

    /// [`Transaction::remove`], as a transaction of its own.
    fn remove(&self, path: &Name) -> Result<()> {
        let mut transaction = self.begin()?;
        transaction.remove(path)?;
        transaction.commit()
    }
}

/// Changes to a [`MutableStore`]. Dropping it without a commit undoes them.
pub trait Transaction {
    /// Stores `entry` in place of whatever has its name. Only a directory keeps what was below that
    /// name. `content` is read for files and hard links, and must give `entry.size` bytes.
    fn put(&mut self, entry: &Entry, content: &mut dyn Read) -> Result<()>;

    /// Removes `path` and everything below it. Fails if it is not there.
    fn remove(&mut self, path: &Name) -> Result<()>;

    /// Whether `name` is there, with this transaction's changes counted.
    fn contains(&mut self, name: &Name) -> Result<bool>;

    /// Makes the changes visible and durable.
    fn commit(self: Box<Self>) -> Result<()>;
}
