//! Content-addressed pack archives.

mod atomic;
mod entry;
mod error;
mod event;
mod lru;
mod source;
mod spill;
mod store;
mod sys;
mod wire;
mod work;

pub use atomic::{AtomicFile, remove_temporary_files};
pub use entry::{Entry, IdPrefix, Kind, Name, ObjectId, Owner, Timestamp, escape};
pub use error::{Error, ErrorKind, Result};
pub use event::{Event, Observer};
pub use source::{Access, Content, ReadSeek, Source};
#[cfg(feature = "http")]
pub use source::{HttpOptions, HttpSource};
pub use store::{Entries, MutableStore, Store, Transaction};
