//! A hash of the last 24 bytes at every place. Sketches, anchors and cuts all look for its low values.
//!
//! Its top byte is made of additions and shifts of single bytes, which the compiler turns into vector
//! instructions. That byte rules out nearly every place, and only the rest get their other 56 bits.

/// How many bytes a hash covers, and its top byte.
pub(super) const SHINGLE_LEN: usize = 24;
const TOP_LEN: usize = 16;
/// How many places get their top bytes at once.
const BLOCK_LEN: usize = 2048;

/// Spreads every bit of `value` over the result.
pub(super) const fn mix(mut value: u64) -> u64 {
    value = (value ^ value >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    value = (value ^ value >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ value >> 31
}

/// Joins each byte with the one `distance` ahead, so that it stands for twice as many.
#[inline(always)]
fn join<'a>(from: &[u8], distance: usize, to: &'a mut [u8], pair: impl Fn(u8, u8) -> u8) -> &'a [u8] {
    let to = &mut to[..from.len() - distance];
    to.iter_mut().zip(from.iter().zip(&from[distance..])).for_each(|(to, (&near, &far))| *to = pair(near, far));
    to
}

/// The top byte for each run of `TOP_LEN` bytes.
#[inline(always)]
fn top_bytes<'a>(bytes: &[u8], [one, other]: &'a mut [[u8; BLOCK_LEN + TOP_LEN]; 2]) -> &'a [u8] {
    let twos = join(bytes, 1, one, |near, far| near.wrapping_mul(3).wrapping_add(far ^ far >> 3));
    let fours = join(twos, 2, other, |near, far| near.wrapping_mul(5).wrapping_add(far));
    let eights = join(fours, 4, one, |near, far| (near ^ near >> 4).wrapping_add(far.wrapping_mul(17)));
    // With the constant, runs of zeros are ruled out.
    join(eights, 8, other, |near, far| near.wrapping_mul(3).wrapping_add(far) ^ 0xa5)
}

#[inline(always)]
fn hash(top: u8, shingle: &[u8]) -> u64 {
    let step = |hash: u64, word: &[u8; 8]| {
        let product = u128::from(hash ^ u64::from_le_bytes(*word)) * 0x9e37_79b9_7f4a_7c15;
        product as u64 ^ (product >> 64) as u64
    };
    u64::from(top) << 56 | shingle.as_chunks().0.iter().fold(0x243f_6a88_85a3_08d3, step) >> 8
}

/// Gives `visit` the end and the hash of each shingle whose hash is below `limit`, in order. It
/// returns the limit for the rest, which may be lower; 0 ends the search.
#[inline(always)]
pub(super) fn for_each_below(bytes: &[u8], mut limit: u64, mut visit: impl FnMut(usize, u64) -> u64) {
    let mut buffers = [[0; BLOCK_LEN + TOP_LEN]; 2];
    for first_end in (SHINGLE_LEN..=bytes.len()).step_by(BLOCK_LEN) {
        let tops = top_bytes(&bytes[first_end - TOP_LEN..bytes.len().min(first_end + BLOCK_LEN - 1)], &mut buffers);
        let (groups, rest) = tops.as_chunks::<64>();
        let mut last = [u8::MAX; 64];
        last[..rest.len()].copy_from_slice(rest);
        for (first_end, group) in (first_end..).step_by(64).zip(groups.iter().chain([&last])) {
            if limit == 0 {
                return;
            }
            let mut places = places_up_to(group, ((limit - 1) >> 56).min(254) as u8);
            while places != 0 {
                let at = places.trailing_zeros() as usize;
                let (end, top) = (first_end + at, group[at]);
                let hash = hash(top, &bytes[end - SHINGLE_LEN..end]);
                if hash < limit {
                    limit = visit(end, hash);
                }
                places &= places - 1;
            }
        }
    }
}

/// A bit for each byte that is at most `most`.
#[inline(always)]
fn places_up_to(group: &[u8; 64], most: u8) -> u64 {
    if !group.iter().fold(false, |any, &top| any | (top <= most)) {
        return 0;
    }
    let mut flags = [0; 64];
    flags.iter_mut().zip(group).for_each(|(flag, &top)| *flag = u8::from(top <= most));
    // The multiplication gathers the lowest bits of eight bytes in its highest byte.
    let bits = |word: &[u8; 8]| u64::from_le_bytes(*word).wrapping_mul(0x0102_0408_1020_4080) >> 56;
    flags.as_chunks().0.iter().rfold(0, |all, word| all << 8 | bits(word))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lows(bytes: &[u8], limit: u64) -> Vec<(usize, u64)> {
        let mut found = Vec::new();
        for_each_below(bytes, limit, |end, hash| {
            found.push((end, hash));
            limit
        });
        found
    }

    #[test]
    fn low_values_depend_on_their_shingle_alone() {
        let mut rng = fastrand::Rng::with_seed(1);
        let bytes: Vec<u8> = (0..20_003).map(|_| rng.u8(..)).collect();
        let alone = |(start, shingle)| lows(shingle, u64::MAX / 50).pop().map(|(end, hash)| (start + end, hash));
        let expected: Vec<_> = bytes.windows(SHINGLE_LEN).enumerate().filter_map(alone).collect();
        assert!((300..500).contains(&expected.len()));
        assert_eq!(lows(&bytes, u64::MAX / 50), expected);
    }

    /// Otherwise bitmaps, digits or DNA would get no cuts, anchors or sketches.
    #[test]
    fn content_of_few_letters_has_its_share_of_low_values() {
        let mut rng = fastrand::Rng::with_seed(2);
        let alphabets: [&[u8]; 7] = [b"ab", b"01", b"\0\x01", b"\0\x80", b"\0\xff", b"ACGT", b"\x10\x20\x30\x40"];
        for letters in alphabets {
            let bytes: Vec<u8> = (0..400_000).map(|_| letters[rng.usize(..letters.len())]).collect();
            let count = lows(&bytes, u64::MAX / 1000).len();
            assert!((200..800).contains(&count), "{letters:?}: {count}");
        }
    }
}
