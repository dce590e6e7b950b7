//! Guesses what a delta would take, several times faster than making it.

use super::index::Index;
use super::matcher::{common_prefix, common_suffix};

/// Of a large target, only the start of every eighth part of this length is looked at.
const PART_LEN: usize = 8 << 10;
const LARGE_FROM: usize = 1 << 20;

/// Costs are counted in 256ths of a byte.
const BYTE: usize = 256;

/// About the length of the best delta from `base` to `target`, which takes `alone_len` on its own.
pub(crate) fn estimate(base: &[u8], target: &[u8], alone_len: usize) -> usize {
    // New bytes compress about as the whole does.
    let literal_cost = (alone_len * BYTE).div_ceil(target.len().max(1));
    let cost = match base.len().max(target.len()) {
        ..LARGE_FROM => Walk::<1>::new(base, 4, literal_cost).cost(target, 0, target.len()),
        _ if target.len() < LARGE_FROM => Walk::<2>::new(base, 8, literal_cost).cost(target, 0, target.len()),
        _ => {
            let mut walk = Walk::<2>::new(base, 32, literal_cost);
            let part = |start: usize| walk.cost(target, start, target.len().min(start + PART_LEN));
            8 * (0..target.len()).step_by(8 * PART_LEN).map(part).sum::<usize>()
        }
    };
    cost / BYTE
}

struct Walk<'a, const WORDS: usize> {
    base: &'a [u8],
    index: Index<WORDS, 1>,
    literal_cost: usize,
    /// That of the last match. It mostly still holds in the next part, where the index would take long to find it.
    diagonal: isize,
}

impl<'a, const WORDS: usize> Walk<'a, WORDS> {
    fn new(base: &'a [u8], stride: usize, literal_cost: usize) -> Self {
        Self { base, index: Index::new(base, stride), literal_cost, diagonal: 0 }
    }

    /// Takes every match that it meets, first along the last diagonal, then from the index.
    fn cost(&mut self, target: &[u8], start: usize, end: usize) -> usize {
        let (base, target) = (self.base, &target[..end]);
        let (mut position, mut literal_start, mut cost) = (start, start, 0);
        while let Some(next) = target.get(position..).and_then(<[u8]>::first_chunk::<8>) {
            let is_at = |source: usize| base.get(source..).and_then(<[u8]>::first_chunk) == Some(next);
            let along = position.wrapping_add_signed(self.diagonal);
            let mut found = is_at(along).then_some(along);
            if found.is_none() {
                self.index.probe(target, position, |source| found = is_at(source).then_some(source));
            }
            let Some(source) = found else {
                // Steps are odd, so they meet every indexed place in turn.
                position += 1 + 2 * ((position - literal_start) >> 5).min(32);
                continue;
            };
            let back = common_suffix(&base[..source], &target[literal_start..position]);
            let ahead = common_prefix(&base[source..], &target[position..]);
            // A part's first match is the price of sampling. A short match is at least cheaper than new bytes.
            let op_cost = if literal_start == start && start > 0 {
                0
            } else if source == along {
                2 * BYTE
            } else {
                3 * BYTE
            };
            cost += (position - back - literal_start) * self.literal_cost
                + op_cost.min((back + ahead) * self.literal_cost / 2);
            self.diagonal = source as isize - position as isize;
            position += ahead;
            literal_start = position;
        }
        cost + (end - literal_start) * self.literal_cost
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_estimate_follows_the_new_bytes() {
        for len in [50_000, 4_000_000] {
            let (mut rng, mut base) = (fastrand::Rng::with_seed(1), vec![0; len]);
            rng.fill(&mut base);
            let mut target = base[3..].to_vec();
            target.chunks_exact_mut(1000).for_each(|part| rng.fill(&mut part[..100]));
            assert!((len / 11..len / 9).contains(&estimate(&base, &target, target.len())));
        }
    }
}
