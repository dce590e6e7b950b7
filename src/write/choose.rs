//! Step 3: gives each item its base, in one thread, and puts the families in order.

use super::Run;
use super::compare::{Basis, Candidate, FRAME_LEN};
use super::item::Item;
use crate::format::MAX_STRETCH;

const NONE: u32 = u32::MAX;

/// The most data that fetching an object of `size` bytes may read.
pub(super) fn max_stretch(size: u64) -> u64 {
    (2 * size).clamp(1 << 20, MAX_STRETCH)
}

pub(super) struct Plan {
    /// For each item, its base if it has one.
    pub(super) bases: Vec<Option<Candidate>>,
    /// The items that are stored, family by family, each depth-first.
    pub(super) order: Vec<u32>,
}

/// An item's place in the forest.
#[derive(Clone, Copy)]
struct Node {
    /// `NONE` for the first of a family, which may still be a delta on the update's base.
    parent: u32,
    root: u32,
    depth: u32,
    cost: u32,
    /// For a root: the costs in its family added up, and the least stretch that a member allows.
    /// Any member may come to lie last, so the whole family has to fit in that.
    total: u64,
    room: u64,
}

struct Chooser<'a> {
    run: &'a Run<'a>,
    items: &'a [Item],
    nodes: Vec<Node>,
}

pub(super) fn choose(run: &Run<'_>, items: &[Item], candidates: Vec<Box<[Candidate]>>) -> Plan {
    let mut chooser = Chooser { run, items, nodes: Vec::with_capacity(items.len()) };
    let bases = items.iter().zip(candidates).map(|(item, candidates)| chooser.place(item, &candidates)).collect();
    Plan { bases, order: chooser.order() }
}

impl Chooser<'_> {
    /// The node that would be the parent; a base outside the pack gives none.
    fn parent_of(&self, candidate: &Candidate) -> Option<usize> {
        match candidate.basis {
            Basis::Item(base) if !self.items[base].is_outside() => Some(base),
            _ => None,
        }
    }

    fn fits(&self, item: &Item, candidate: &Candidate) -> bool {
        let Some(parent) = self.parent_of(candidate).map(|parent| self.nodes[parent]) else { return true };
        let family = &self.nodes[parent.root as usize];
        let room = family.room.min(max_stretch(item.size));
        // An estimate may be low, and a record that overruns the stretch has to be encoded again.
        let room = if candidate.is_given { room } else { room - room / 8 };
        parent.depth < self.run.options.depth && family.total + u64::from(candidate.cost) <= room
    }

    /// A deep base makes the fetch slower and leaves less depth for the items to come.
    fn price(&self, item: &Item, candidate: &Candidate) -> u64 {
        let depth = u64::from(self.parent_of(candidate).map_or(0, |parent| self.nodes[parent].depth + 1));
        let cost = u64::from(candidate.cost);
        cost + depth
            * (cost * crate::knob("DP", 10) as u64 / 1000 + item.size * crate::knob("SP", 0) as u64 / 1_000_000)
    }

    /// Where the best base is too deep, one of its ancestors is mostly still better than none.
    fn detour(&self, candidate: &Candidate) -> Option<Candidate> {
        let (mut base, mut cost) = (self.parent_of(candidate)?, candidate.cost);
        while self.nodes[base].depth > self.run.options.depth * 2 / 3 {
            // Versions change the same places again and again, so their deltas add up to less.
            cost = cost.saturating_add(self.nodes[base].cost / 2);
            base = self.nodes[base].parent as usize;
        }
        Some(Candidate { basis: Basis::Item(base), cost, is_given: false })
    }

    fn place(&mut self, item: &Item, candidates: &[Candidate]) -> Option<Candidate> {
        let alone = match item.kept().filter(|kept| kept.place.depth == 0) {
            Some(kept) => kept.place.len as u32,
            None => item.sketch.alone_len + FRAME_LEN,
        };
        let is_usable =
            |candidate: &Candidate| (candidate.is_given || candidate.cost < alone) && self.fits(item, candidate);
        let best = candidates.iter().filter(|candidate| is_usable(candidate)).cloned();
        let detour = candidates.first().filter(|first| !is_usable(first)).and_then(|first| self.detour(first));
        let chosen = best.chain(detour.filter(is_usable)).min_by_key(|candidate| self.price(item, candidate));

        let (at, cost) = (self.nodes.len() as u32, chosen.as_ref().map_or(alone, |candidate| candidate.cost));
        let mut node = Node { parent: NONE, root: at, depth: 0, cost, total: 0, room: u64::MAX };
        if let Some(parent) = chosen.as_ref().and_then(|candidate| self.parent_of(candidate)) {
            (node.parent, node.root, node.depth) =
                (parent as u32, self.nodes[parent].root, self.nodes[parent].depth + 1);
        }
        self.nodes.push(node);
        let family = &mut self.nodes[node.root as usize];
        (family.total, family.room) = (family.total + u64::from(cost), family.room.min(max_stretch(item.size)));
        chosen
    }

    /// Families follow the order of the names, so that a directory's data lies close together.
    /// Within one, light branches go first, which keeps most stretches short.
    fn order(&self) -> Vec<u32> {
        // For each node: the cost of all below it, and their first slot.
        let mut below: Vec<_> =
            self.nodes.iter().zip(self.items).map(|(node, item)| (u64::from(node.cost), item.slot)).collect();
        for (at, node) in self.nodes.iter().enumerate().rev().filter(|(_, node)| node.parent != NONE) {
            let ((cost, slot), parent) = (below[at], &mut below[node.parent as usize]);
            *parent = (parent.0 + cost, parent.1.min(slot));
        }
        let key = |at: usize| {
            (self.nodes[at].parent, if self.nodes[at].parent == NONE { below[at].1 } else { below[at].0 }, at as u32)
        };
        let mut siblings: Vec<_> = (0..self.nodes.len()).filter(|&at| !self.items[at].is_outside()).map(key).collect();
        siblings.sort_unstable();
        let mut first_child = vec![NONE; self.nodes.len() + 1];
        for (place, &(parent, ..)) in siblings.iter().enumerate().rev() {
            first_child[(parent as usize).min(self.nodes.len())] = place as u32;
        }
        let (mut order, mut stack) = (Vec::with_capacity(siblings.len()), vec![first_child[self.nodes.len()]]);
        while let Some(place) = stack.pop() {
            let Some(&(parent, _, at)) = siblings.get(place as usize) else { continue };
            order.push(at);
            stack.extend(siblings.get(place as usize + 1).filter(|next| next.0 == parent).map(|_| place + 1));
            stack.push(first_child[at as usize]);
        }
        order
    }
}
