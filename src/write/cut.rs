//! Cuts a large file into chunks at points that its content defines, so that an insertion moves
//! the cuts with it and the other chunks stay the same.

use std::io::Read;

use super::shingles::{SHINGLE_LEN, for_each_below};
use crate::error::Result;
use crate::sys;

const MIN_CHUNK_LEN: usize = 8 << 20;
pub(super) const MAX_CHUNK_LEN: usize = 32 << 20;
/// Past the minimum, a cut comes after as many bytes again on average.
const LIMIT: u64 = u64::MAX / MIN_CHUNK_LEN as u64;
/// Reading in steps keeps the bytes in the processor's cache for the search.
const STEP: usize = 256 << 10;

pub(super) struct Cutter<R> {
    content: R,
    /// What was read past the last cut.
    rest: Vec<u8>,
}

impl<R: Read> Cutter<R> {
    pub(super) fn new(content: R) -> Self {
        Self { content, rest: Vec::new() }
    }

    /// Appends up to `len` bytes, and says whether there were any.
    fn fill(&mut self, chunk: &mut Vec<u8>, len: usize) -> Result<bool> {
        Ok(self.content.by_ref().take(len as u64).read_to_end(chunk)? > 0)
    }

    /// The next `len` bytes, wherever they end; empty at the end of the file.
    pub(super) fn next_fixed(&mut self, len: usize) -> Result<Vec<u8>> {
        let mut block = sys::buffer(len);
        self.fill(&mut block, len)?;
        Ok(block)
    }

    /// The next chunk; empty at the end of the file.
    pub(super) fn next_chunk(&mut self) -> Result<Vec<u8>> {
        let mut chunk = sys::buffer(MAX_CHUNK_LEN);
        chunk.append(&mut self.rest);
        let missing = MIN_CHUNK_LEN - chunk.len();
        self.fill(&mut chunk, missing)?;
        while (MIN_CHUNK_LEN..MAX_CHUNK_LEN).contains(&chunk.len()) {
            let start = chunk.len() - SHINGLE_LEN;
            if !self.fill(&mut chunk, STEP)? {
                break;
            }
            let mut cut = None;
            for_each_below(&chunk[start..], LIMIT, |end, _| {
                cut = Some(start + end);
                0
            });
            if let Some(cut) = cut {
                self.rest = chunk.split_off(cut);
                break;
            }
        }
        chunk.shrink_to_fit();
        Ok(chunk)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lengths(content: impl Read) -> Vec<usize> {
        let mut cutter = Cutter::new(content);
        std::iter::from_fn(|| Some(cutter.next_chunk().unwrap().len()).filter(|&len| len > 0)).collect()
    }

    #[test]
    fn an_insertion_changes_only_its_own_chunk() {
        let mut bytes = vec![0; 65 << 20];
        fastrand::Rng::with_seed(1).fill(&mut bytes);
        let (before, after) = (lengths(&bytes[..]), lengths(b"new".chain(&bytes[..])));
        assert!(before.len() > 2 && before.iter().sum::<usize>() == bytes.len());
        assert_eq!((after[0], &after[1..]), (before[0] + 3, &before[1..]));
    }

    #[test]
    fn content_without_a_cut_ends_at_the_longest_chunk() {
        assert_eq!(lengths(std::io::repeat(0).take(MAX_CHUNK_LEN as u64 + 5)), [MAX_CHUNK_LEN, 5]);
    }
}
