//! Writing a store's tree back to disk.

mod extract;
mod files;
mod metadata;
mod tar;
mod target;

pub use extract::{ExtractOptions, ExtractReport, extract, salvage};
pub use tar::extract_tar;
