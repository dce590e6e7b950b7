//! Rearranging a file inside its own space.
//!
//! [`plan`] is the planner behind [`update`](crate::update) in place, for use on anything that can
//! copy ranges: a file, a partition, flash memory. It does no I/O.

mod batch;
pub(super) mod disk;
#[cfg(test)]
pub(super) mod faulty;
mod journal;
mod layout;
mod patch;
mod plan;
mod ranges;
mod rewrite;
#[cfg(test)]
mod tests;

#[cfg(fuzzing)]
pub(crate) use journal::fuzz_journal;
pub(super) use journal::{Journal, JournalWriter};
pub(super) use layout::{Geometry, OldFile, Recipe};
pub(super) use patch::{Moves, Patch};
pub use plan::{Move, Step, plan};
pub(super) use rewrite::Rewrite;
