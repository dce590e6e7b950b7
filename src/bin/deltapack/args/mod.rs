//! Arguments that several commands share, and values as people type them.

mod store;
pub mod values;

pub use store::{NetworkArgs, StoreArgs, claim_if_stdin, open};
