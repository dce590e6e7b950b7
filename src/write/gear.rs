//! A rolling hash of the last 22 bytes. Sketches, anchors and cuts all look for its low values.

/// A fixed random number for each byte, from SplitMix64.
const GEAR: [u64; 256] = {
    let (mut table, mut at) = ([0; 256], 0);
    while at < table.len() {
        table[at] = mix((at as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15));
        at += 1;
    }
    table
};

/// Spreads every bit of `value` over the result.
pub(super) const fn mix(mut value: u64) -> u64 {
    value = (value ^ value >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    value = (value ^ value >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ value >> 31
}

pub(super) struct Gear<'a> {
    bytes: &'a [u8],
    /// How many bytes have been taken in.
    pub(super) position: usize,
    hash: u64,
}

impl<'a> Gear<'a> {
    pub(super) fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, position: 0, hash: 0 }
    }

    /// Takes in bytes until the hash is below `limit`, and returns it.
    #[inline(always)]
    pub(super) fn next_below(&mut self, limit: u64) -> Option<u64> {
        let mut hash = self.hash;
        for block in self.bytes[self.position..].as_chunks::<8>().0 {
            // The block's own sum does not wait for the hash before it, so blocks overlap in the processor.
            let mut sum = 0_u64;
            for (at, &byte) in block.iter().enumerate() {
                sum = (sum << 3).wrapping_add(GEAR[usize::from(byte)]);
                let here = (hash << (3 * (at + 1))).wrapping_add(sum);
                if here < limit {
                    (self.position, self.hash) = (self.position + at + 1, here);
                    return Some(here);
                }
            }
            hash = (hash << 24).wrapping_add(sum);
            self.position += 8;
        }
        self.hash = hash;
        while let Some(&byte) = self.bytes.get(self.position) {
            (self.position, self.hash) = (self.position + 1, (self.hash << 3).wrapping_add(GEAR[usize::from(byte)]));
            if self.hash < limit {
                return Some(self.hash);
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn low_values_depend_on_the_last_bytes_alone() {
        let mut rng = fastrand::Rng::with_seed(1);
        let bytes: Vec<u8> = (0..20_003).map(|_| rng.u8(..)).collect();
        let lows = |skip: usize| {
            let mut gear = Gear::new(&bytes[skip..]);
            let all = std::iter::from_fn(|| gear.next_below(u64::MAX / 50).map(|hash| (gear.position + skip, hash)));
            all.filter(|&(position, _)| position >= 27).collect::<Vec<_>>()
        };
        assert!((300..500).contains(&lows(0).len()));
        assert_eq!(lows(0), lows(5));
    }
}
