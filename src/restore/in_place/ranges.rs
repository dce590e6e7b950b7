//! A set of bytes, held as ranges.

use std::collections::BTreeMap;
use std::ops::Range;

/// Ranges that neither overlap nor touch: the end of each, by its start.
#[derive(Default)]
pub(super) struct RangeSet(BTreeMap<u64, u64>);

impl RangeSet {
    pub(super) fn insert(&mut self, Range { mut start, mut end }: Range<u64>) {
        if start == end {
            return;
        }
        while let Some((&other_start, &other_end)) = self.0.range(..=end).next_back()
            && other_end >= start
        {
            self.0.remove(&other_start);
            (start, end) = (start.min(other_start), end.max(other_end));
        }
        self.0.insert(start, end);
    }

    /// Takes up to `len` bytes from the lowest range.
    pub(super) fn take_lowest(&mut self, len: u64) -> Option<Range<u64>> {
        let (start, end) = self.0.pop_first()?;
        let cut = start + len.min(end - start);
        self.insert(cut..end);
        Some(start..cut)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = Range<u64>> {
        self.0.iter().map(|(&start, &end)| start..end)
    }

    /// The parts of `range` that are in the set, in order.
    pub(super) fn within(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let first = self.0.range(..=range.start).next_back().map_or(range.start, |(&start, _)| start);
        self.0.range(first..range.end).filter_map(move |(&start, &end)| overlap(&(start..end), &range))
    }

    /// The parts of `range` that are not in the set, in order.
    pub(super) fn outside(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let (mut at, end) = (range.start, range.end);
        let gaps = self.within(range).chain(std::iter::once(end..end));
        gaps.map(move |held| std::mem::replace(&mut at, held.end)..held.start).filter(|gap| !gap.is_empty())
    }
}

/// The bytes that two ranges share, if any.
pub(super) fn overlap(a: &Range<u64>, b: &Range<u64>) -> Option<Range<u64>> {
    Some(a.start.max(b.start)..a.end.min(b.end)).filter(|shared| !shared.is_empty())
}

pub(super) fn len(range: &Range<u64>) -> u64 {
    range.end - range.start
}
