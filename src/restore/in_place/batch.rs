//! Groups a plan's steps into batches that are safe to repeat.
//!
//! A batch can be run again as long as everything that it reads is as it was. Bytes that it reads
//! and then overwrites are *exposed*: the journal keeps them, and puts them back before a repeat.

use super::plan::{Move, Step};
use super::ranges::{RangeSet, len, overlap};
use crate::error::Result;

/// File and spill share one address space here, and the spill starts at this address.
pub(super) const SPILL: u64 = 1 << 62;
/// Writing this much to the journal takes about as long as the two syncs that end a batch.
const SYNC_COST: u64 = 4 << 20;
/// These bound a batch's memory, and the work that an interruption loses.
const MAX_COPIES: usize = 1 << 16;
const MAX_LEN: u64 = 256 << 20;

#[derive(Default)]
pub(super) struct Batch {
    pub(super) copies: Vec<Move>,
    pub(super) exposed: RangeSet,
    /// How many bytes are copied.
    pub(super) len: u64,
    /// At least the size of `exposed`.
    exposed_len: u64,
    /// What was read before the batch wrote to it.
    read: RangeSet,
    written: RangeSet,
}

impl Batch {
    /// Adds `copy`, unless it is better or necessary to start a new batch with it.
    fn try_add(&mut self, copy: Move, capacity: u64) -> bool {
        let earlier: u64 = self.read.within(copy.writes()).map(|shared| len(&shared)).sum();
        let exposes = earlier + overlap(&copy.reads(), &copy.writes()).map_or(0, |shared| len(&shared));
        let is_full = self.copies.len() == MAX_COPIES || self.len >= MAX_LEN || self.exposed_len + exposes > capacity;
        if !self.copies.is_empty() && (is_full || earlier >= worth_a_sync(capacity)) {
            return false;
        }
        self.written.outside(copy.reads()).for_each(|range| self.read.insert(range));
        self.read.within(copy.writes()).for_each(|range| self.exposed.insert(range));
        self.written.insert(copy.writes());
        self.copies.push(copy);
        (self.len, self.exposed_len) = (self.len + copy.len, self.exposed_len + exposes);
        true
    }
}

/// From how many exposed bytes on it is better to end a batch than to journal them.
fn worth_a_sync(capacity: u64) -> u64 {
    capacity.div_ceil(4).min(SYNC_COST)
}

/// Gives `visit` the steps in batches that expose at most `capacity` bytes each.
pub(super) fn for_each(steps: &[Step], capacity: u64, mut visit: impl FnMut(&Batch) -> Result<()>) -> Result<()> {
    let mut batch = Batch::default();
    for step in steps {
        let copy = match *step {
            Step::Copy(copy) => copy,
            Step::Save(copy) => Move { target: SPILL + copy.target, ..copy },
            Step::Restore(copy) => Move { source: SPILL + copy.source, ..copy },
        };
        // Slices no longer than the shift do not overlap themselves, and so need no journal.
        let shift = copy.source.abs_diff(copy.target);
        let max_len = if shift >= copy.len.min(worth_a_sync(capacity)) { shift.min(MAX_LEN) } else { capacity };
        for slice in copy.slices(max_len.max(1)) {
            while !batch.try_add(slice, capacity) {
                visit(&std::mem::take(&mut batch))?;
            }
        }
    }
    if batch.copies.is_empty() { Ok(()) } else { visit(&batch) }
}
