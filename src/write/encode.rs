//! Step 4: makes each planned item's payload, on all cores, or takes the one that it has.

use std::ops::Range;
use std::sync::Arc;

use super::Run;
use super::anchors::Anchors;
use super::assemble::Assembler;
use super::choose::Plan;
use super::compare::Basis;
use super::contents::Bytes;
use super::contest::{Against, Contest};
use super::item::{Item, Kept};
use crate::codec::Encoding;
use crate::error::{Result, require};
use crate::format::{Base, BasePart};
use crate::read::{Pack, Stretch};

/// A job ends at this many items, or at this many bytes to encode or copy.
const BATCH: (usize, u64) = (512, 512 << 10);
/// Kept records that lie this close are read together.
const MAX_GAP: u64 = 16 << 10;

/// What a payload is applied to.
pub(super) enum Parent {
    None,
    /// The item that the plan names.
    Planned,
    Outside(Vec<BasePart>),
}

pub(super) struct Encoded {
    pub(super) encoding: Encoding,
    pub(super) parent: Parent,
    pub(super) payload: Bytes,
}

/// An item's index, and its payload unless its content was lost.
type Outcome = (usize, Option<Encoded>);

pub(super) struct Encoder<'a> {
    pub(super) run: &'a Run<'a>,
    pub(super) items: &'a [Item],
    pub(super) plan: &'a Plan,
    pub(super) anchors: &'a Anchors,
}

impl Encoder<'_> {
    /// Gives the assembler every stored item, in the order of the plan.
    pub(super) fn encode_all(&self, assembler: &mut Assembler<'_>) -> Result<()> {
        let (run, order, mut next) = (self.run, &self.plan.order, 0);
        let next_batch = || {
            let (start, mut len, mut peak) = (next, 0, 0);
            while next - start < BATCH.0 && len < BATCH.1 && next < order.len() {
                let (work, held) = self.demand(order[next] as usize);
                (next, len, peak) = (next + 1, len + work, peak.max(held));
            }
            Ok((start < next).then_some((start..next, peak + BATCH.1 as usize)))
        };
        run.workers.pipeline(
            run.job_budget(),
            next_batch,
            |batch| self.encode_batch(batch),
            |results| {
                let len = results.iter().map(|&(at, _)| self.items[at].size).sum();
                results.into_iter().try_for_each(|(at, encoded)| assembler.push(self, at, encoded))?;
                run.advance(1, "encoding", len);
                Ok(())
            },
        )?;
        assembler.close_family(self.items)
    }

    /// The record that an item can keep, if it can.
    fn copied(&self, at: usize) -> Option<(&Pack, &Kept)> {
        let kept = self.items[at].kept()?;
        let stays = match &self.plan.bases[at] {
            Some(candidate) => candidate.is_given,
            None => kept.place.depth == 0 && self.run.options.allows(kept.place.encoding),
        };
        Some((self.run.inputs[kept.layer].reused?, kept)).filter(|_| stays)
    }

    /// The bytes that an item has to work through, and the memory that this takes.
    fn demand(&self, at: usize) -> (u64, usize) {
        if let Some((_, kept)) = self.copied(at) {
            return (kept.place.len, 2 * kept.place.len as usize);
        }
        let size = self.items[at].size;
        let base_len = match self.plan.bases[at].as_ref().map(|candidate| &candidate.basis) {
            None => 0,
            Some(Basis::Item(base)) => self.items[*base].size,
            Some(Basis::Blocks(_)) => Anchors::max_base_len(size),
        };
        (size, self.run.budget.job(size as usize, base_len as usize))
    }

    fn encode_batch(&self, batch: Range<usize>) -> Result<(Vec<Outcome>, usize)> {
        let mut results: Vec<_> = self.plan.order[batch].iter().map(|&at| (at as usize, None)).collect();
        let mut copies = Vec::new();
        for (index, (at, encoded)) in results.iter_mut().enumerate() {
            match self.copied(*at) {
                Some((pack, kept)) => copies.push((index, pack, kept)),
                None => *encoded = self.encode(*at)?,
            }
        }
        copies.sort_unstable_by_key(|(_, _, kept)| (kept.layer, kept.place.offset));
        let is_near = |a: &Kept, b: &Kept| {
            a.layer == b.layer && (a.place.end()..a.place.end() + MAX_GAP).contains(&b.place.offset)
        };
        for near in copies.chunk_by(|a, b| is_near(a.2, b.2)) {
            let (pack, first, last) = (near[0].1, near[0].2, near[near.len() - 1].2);
            let stretch = pack.read_stretch(first.place.offset, last.place.end())?;
            for &(index, _, kept) in near {
                let copied = self.copy(results[index].0, kept, &stretch);
                results[index].1 = Some(copied.map_err(|error| error.within(pack.name_for_messages()))?);
            }
        }
        let held = results.iter().flat_map(|(_, encoded)| encoded).map(|encoded| encoded.payload.len() + 128).sum();
        Ok((results, held))
    }

    /// The record is checked against its CRC32, but not decoded.
    fn copy(&self, at: usize, kept: &Kept, stretch: &Stretch) -> Result<Encoded> {
        let record = stretch.record(&self.items[at].chunk_at(kept.place))?;
        let expected = kept.base.map_or(Base::None, |(_, distance)| Base::Back(distance));
        require(record.base == expected, "a family is not stored depth-first")?;
        let parent = if record.encoding.is_delta() { Parent::Planned } else { Parent::None };
        Ok(Encoded { encoding: record.encoding, parent, payload: Arc::new(record.payload.to_vec()) })
    }

    /// `None` if the content can no longer be had.
    fn encode(&self, at: usize) -> Result<Option<Encoded>> {
        let (run, item) = (self.run, &self.items[at]);
        let Some(candidate) = &self.plan.bases[at] else { return self.compete(at, None) };
        let parent_at = |base: usize| {
            let part = Some(&self.items[base]).filter(|other| other.is_outside()).and_then(Item::as_base_part);
            part.map_or(Parent::Planned, |part| Parent::Outside(vec![part]))
        };
        let base = match (&candidate.basis, run.given.get(&item.id).filter(|_| candidate.is_given)) {
            (&Basis::Item(base), Some(delta)) => {
                let payload = Arc::new(delta.payload.clone());
                return Ok(Some(Encoded { encoding: delta.encoding, parent: parent_at(base), payload }));
            }
            (&Basis::Item(base), None) => run.contents.load(&self.items[base])?.map(|bytes| (bytes, parent_at(base))),
            (Basis::Blocks(blocks), _) => {
                let loaded = run.options.base.as_deref().map(|store| self.anchors.load(store, blocks)).transpose()?;
                loaded.flatten().map(|(bytes, parts)| (Arc::new(bytes), Parent::Outside(parts)))
            }
        };
        self.compete(at, base)
    }

    /// Holds the contest for an item, with or without a base.
    pub(super) fn compete(&self, at: usize, base: Option<(Bytes, Parent)>) -> Result<Option<Encoded>> {
        let item = &self.items[at];
        let Some(content) = self.run.contents.load(item)? else { return Ok(None) };
        let naming_len = |parent: &Parent| match parent {
            Parent::Outside(parts) => {
                parts.iter().map(|part| 40 + part.file.hint.as_bytes().len() + 4 * part.ranges.len()).sum()
            }
            _ => 2,
        };
        let expected_len = self.plan.bases[at].as_ref().map_or(0, |candidate| candidate.cost as usize);
        let against =
            base.as_ref().map(|(bytes, parent)| Against { bytes, naming_len: naming_len(parent), expected_len });
        let Contest { encoding, payload, .. } = Contest::run(self.run.options, &item.sketch, content, against)?;
        let parent = base.filter(|_| encoding.is_delta()).map_or(Parent::None, |(_, parent)| parent);
        Ok(Some(Encoded { encoding, parent, payload }))
    }
}
