//! Step 2: finds each item's likely bases, on all cores, and estimates the delta on each.

use std::ops::Range;

use super::Run;
use super::anchors::Anchors;
use super::item::{Item, Role};
use super::likeness::{Likeness, LookAlikes};
use super::segment::{NamedBases, Segment};
use crate::codec::{Effort, Encoding, bsdiff, pieces};
use crate::error::Result;

/// On a content shorter than this, a delta saves nothing.
const MIN_TARGET_LEN: u64 = 24;
/// Above this size, a base that shares nothing by sketch or name is not worth reading.
const MAX_BLIND_LEN: u64 = 256 << 10;
/// How many candidates are kept, in case the best is too deep or its family is full.
const MAX_CANDIDATES: usize = 4;
/// A job ends at this many items, or at this many bytes.
const BATCH: (usize, u64) = (256, 1 << 20);

#[derive(Clone)]
pub(super) enum Basis {
    /// An earlier item of the segment.
    Item(usize),
    /// Blocks of the large files in the update's base.
    Blocks(Box<[u64]>),
}

#[derive(Clone)]
pub(super) struct Candidate {
    pub(super) basis: Basis,
    /// About the length of the record.
    pub(super) cost: u32,
    /// Whether the delta exists already: in an input pack, or from the caller.
    pub(super) is_given: bool,
}

/// What a record takes beside its payload, about.
pub(super) const FRAME_LEN: u32 = 10;

struct Comparer<'a> {
    run: &'a Run<'a>,
    segment: &'a Segment,
    anchors: &'a Anchors,
    named: &'a NamedBases,
    look_alikes: LookAlikes<'a>,
}

/// The delta that an item has already, if its base is in the segment.
fn given(run: &Run<'_>, segment: &Segment, at: usize) -> Option<Candidate> {
    let item = &segment.items[at];
    let (base, encoding, len) = match &item.role {
        Role::Kept(kept) => (kept.base?.0, kept.place.encoding, kept.place.len as u32),
        _ => {
            run.given.get(&item.id).map(|delta| (delta.base, delta.encoding, delta.payload.len() as u32 + FRAME_LEN))?
        }
    };
    let basis =
        Basis::Item(segment.before(at, &base).filter(|_| run.options.allows_deltas() && run.options.allows(encoding))?);
    Some(Candidate { basis, cost: len, is_given: true })
}

/// The candidates of each item, cheapest first.
pub(super) fn compare(
    run: &Run<'_>,
    segment: &Segment,
    anchors: &Anchors,
    named: &NamedBases,
) -> Result<Vec<Box<[Candidate]>>> {
    let items = &segment.items;
    let mut all: Vec<Box<[Candidate]>> =
        (0..items.len()).map(|at| given(run, segment, at).into_iter().collect()).collect();
    let needs_search = |&at: &usize| {
        let item = &items[at];
        let is_settled =
            item.is_outside() || !all[at].is_empty() || item.kept().is_some_and(|kept| kept.place.depth == 0);
        run.options.allows_deltas() && !is_settled && item.size >= MIN_TARGET_LEN
    };
    let wanted: Vec<usize> = (0..items.len()).filter(needs_search).collect();
    if wanted.is_empty() {
        return Ok(all);
    }
    let comparer = Comparer { run, segment, anchors, named, look_alikes: LookAlikes::new(items) };
    let (largest, mut next) = (items.iter().map(|item| item.size).max().unwrap_or(0), 0);
    let next_batch = || {
        let (start, mut len, mut peak) = (next, 0, 0);
        while next - start < BATCH.0 && len < BATCH.1 && next < wanted.len() {
            let size = items[wanted[next]].size;
            (next, len, peak) = (next + 1, len + size, peak.max(size));
        }
        let found_len = max_base_len(peak).min(if anchors.is_empty() { largest } else { u64::MAX });
        let named = wanted[start..next].iter().flat_map(|&at| comparer.named_bases(at));
        let base_len = named.map(|base| items[base].size).fold(found_len, u64::max) as usize;
        let weight = match comparer.sorts() {
            true => run.budget.job(peak as usize, base_len),
            false => peak as usize + base_len + base_len / 4,
        };
        Ok((start < next).then_some((start..next, weight)))
    };
    let search = |batch: Range<usize>| {
        let found = wanted[batch].iter().map(|&at| Ok((at, comparer.candidates(at)?)));
        Ok((found.collect::<Result<Vec<_>>>()?, 0))
    };
    run.workers.pipeline(run.job_budget(), next_batch, search, |found| {
        let len = found.iter().map(|&(at, _)| items[at].size).sum();
        found.into_iter().for_each(|(at, candidates)| all[at] = candidates.into());
        run.advance(0, "comparing", len);
        Ok(())
    })?;
    Ok(all)
}

/// A much larger base makes a small file slow to fetch and to encode, for little gain.
fn max_base_len(size: u64) -> u64 {
    (8 * size).clamp(2 << 20, crate::codec::MAX_OBJECT_SIZE)
}

impl Comparer<'_> {
    /// Whether bases are compared by running bsdiff itself, as the classic packer does.
    fn sorts(&self) -> bool {
        self.run.options.effort == Effort::Best && self.run.options.relies_on_bsdiff()
    }

    /// The bases that are tried whatever their size: the caller's, and a kept record's elder.
    fn named_bases(&self, at: usize) -> impl Iterator<Item = usize> {
        let item = &self.segment.items[at];
        let ids =
            self.named.get(&item.id).into_iter().flatten().chain(item.kept().and_then(|kept| kept.elder.as_ref()));
        ids.filter_map(move |id| self.segment.before(at, id))
    }

    /// The bases to try: those that are named, then the best of the window and the look-alikes.
    fn shortlist(&self, at: usize) -> Vec<(usize, Likeness)> {
        let (items, options, item) = (&self.segment.items, self.run.options, &self.segment.items[at]);
        // Votes come from a few holders of each value, so the best base is often not among the first by
        // votes. Ranking one more by its whole sketch costs far less than trying it.
        let (look_alikes, tried) = match options.effort {
            Effort::Fast => (16, 2),
            Effort::Default => (24, 3),
            Effort::Best => (32, usize::MAX),
        };
        let window = at.saturating_sub(options.window)..at;
        let mut bases: Vec<usize> = self.look_alikes.of(at, look_alikes).into_iter().chain(window.clone()).collect();
        bases.sort_unstable();
        bases.dedup();
        let mut ranked: Vec<_> = bases.into_iter().map(|base| (base, Likeness::of(item, &items[base]))).collect();
        ranked.retain(|&(base, likeness)| {
            let is_blind = item.size <= MAX_BLIND_LEN && !item.sketch.is_dense && options.effort != Effort::Fast;
            let is_promising =
                likeness.share > 0 || likeness.names > 0 || is_blind || (self.sorts() && window.contains(&base));
            is_promising && (1..=max_base_len(item.size)).contains(&items[base].size)
        });
        ranked.sort_by_key(|&(base, likeness)| {
            (!likeness.rank(&items[base]), items[base].size.abs_diff(item.size), !base)
        });
        // Ranks from short sketches cannot be held against those from full ones, so kept records get
        // tries of their own: the best by rank, and the best by name.
        let mut unread: Vec<_> = ranked.extract_if(.., |(base, _)| items[*base].is_unread()).collect();
        let by_name = unread.iter().enumerate().rev().max_by_key(|(_, (_, likeness))| likeness.names);
        let by_name = by_name.map(|(rank, _)| rank).map(|rank| unread.remove(rank));
        ranked.truncate(tried);
        ranked.extend(by_name.into_iter().chain(unread.into_iter().take(tried.min(9) - 1)));
        for base in self.named_bases(at) {
            ranked.retain(|&(other, _)| other != base);
            ranked.insert(0, (base, Likeness { share: Likeness::FULL * 7 / 8, names: 0 }));
        }
        ranked
    }

    fn candidates(&self, at: usize) -> Result<Vec<Candidate>> {
        let (run, item, shortlist) = (self.run, &self.segment.items[at], self.shortlist(at));
        // Sketches miss the likeness of large executables, whose estimates come from samples and cost little.
        let is_fast = run.options.effort == Effort::Fast && item.size < 1 << 20;
        let alone_len = item.sketch.alone_len as usize;
        // The sketches of two versions often agree in every value, though the delta is not free.
        let guess = |share: usize| alone_len - alone_len * share / (Likeness::FULL + Likeness::FULL / 32);
        let needs_content = (!is_fast && !shortlist.is_empty()) || !self.anchors.is_empty();
        let content = if needs_content { run.contents.load(item)? } else { None };
        let mut candidates = Vec::new();
        let mut add =
            |basis, cost: usize| candidates.push(Candidate { basis, cost: cost as u32 + FRAME_LEN, is_given: false });
        for &(base, likeness) in &shortlist {
            let other = &self.segment.items[base];
            let extra =
                other.origins.first().filter(|_| other.is_outside()).map_or(0, |file| 40 + file.name.as_bytes().len());
            if is_fast {
                add(Basis::Item(base), guess(likeness.share) + extra);
            } else if let Some((content, bytes)) = content.as_ref().zip(run.contents.load(other)?) {
                add(Basis::Item(base), self.estimate(item, &bytes, content)? + extra);
            }
        }
        if let Some((content, store)) = content.as_ref().zip(run.options.base.as_deref())
            && !self.anchors.is_empty()
            && let Some((blocks, share)) = self.anchors.find(content)
        {
            // Where it has no rival, the exact cost does not matter.
            if is_fast || shortlist.iter().all(|(_, likeness)| likeness.share < Likeness::FULL / 16) {
                add(Basis::Blocks(blocks.into()), guess((share * Likeness::FULL as f64) as usize));
            } else if let Some((bytes, _)) = self.anchors.load(store, &blocks)? {
                add(Basis::Blocks(blocks.into()), self.estimate(item, &bytes, content)?);
            }
        }
        candidates.sort_by_key(|candidate| candidate.cost);
        candidates.truncate(MAX_CANDIDATES);
        Ok(candidates)
    }

    /// About the length of the payload.
    fn estimate(&self, item: &Item, base: &[u8], content: &[u8]) -> Result<usize> {
        if self.sorts() {
            return Ok(bsdiff::encode(base, content)?.map_or(content.len() + 1, |patch| patch.len()));
        }
        let has_short_form =
            [Encoding::Pieces, Encoding::ZstdDelta].iter().any(|&delta| self.run.options.allows(delta));
        let least = if has_short_form { 0 } else { bsdiff::LEAST_LEN };
        Ok(least + pieces::estimate(base, content, item.sketch.alone_len as usize))
    }
}
