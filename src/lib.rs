//! Content-addressed pack archives.

mod atomic;
mod bitmap;
mod codec;
mod entry;
mod error;
mod event;
mod format;
#[cfg(fuzzing)]
#[doc(hidden)]
pub mod fuzz;
mod lru;
#[cfg(feature = "mount")]
mod mount;
mod read;
mod restore;
mod source;
mod spill;
mod store;
mod sys;
mod table;
mod wire;
mod work;
mod write;

pub use atomic::{AtomicFile, remove_temporary_files};
pub use codec::{Effort, Encoding};
pub use entry::{Entry, IdPrefix, Kind, Name, ObjectId, Owner, Timestamp, escape};
pub use error::{Error, ErrorKind, Result};
pub use event::{Event, Observer};
#[cfg(feature = "mount")]
pub use mount::{Mount, MountOptions};
pub use read::{ChainLink, EncodingInfo, Info, Pack, RegionInfo, Storage, VerifyOptions, VerifyReport};
pub use restore::{
    ExtractOptions, ExtractReport, UpdateAction, UpdateChange, UpdateOptions, UpdateReport, extract, extract_tar,
    in_place, salvage, update,
};
pub use source::{Access, Content, ReadSeek, Source};
#[cfg(feature = "http")]
pub use source::{HttpOptions, HttpSource};
#[cfg(feature = "sqlar")]
pub use store::Sqlar;
pub use store::{
    Change, DiffOptions, Difference, Directory, Entries, Layers, MutableStore, OpenOptions, Store, Tar, Transaction,
    diff, open,
};
pub use write::{Delta, Output, PackEdit, PackOptions, PackReport, copy, merge, pack, pack_to, sketch_for_benchmarks};
