//! Writing a store's tree back to disk.

mod extract;
mod files;
pub mod in_place;
mod links;
mod metadata;
mod tar;
mod target;
mod update;
mod whole_id;

pub use extract::{ExtractOptions, ExtractReport, extract, salvage};
#[cfg(fuzzing)]
pub(crate) use in_place::fuzz_journal;
pub use tar::extract_tar;
pub use update::{UpdateAction, UpdateChange, UpdateOptions, UpdateReport, update};
