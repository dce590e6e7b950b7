//! Arguments that several commands share, and values as people type them.

mod file_list;
mod packing;
mod store;
pub mod values;

pub use packing::{PackingArgs, TuningArgs};
pub use store::{NetworkArgs, StoreArgs, claim_if_stdin, open};
