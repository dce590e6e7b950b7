//! The encodings compete for one content, and the smallest result wins.
//!
//! An encoding sits out where the results so far show that it would only cost time. `Effort::Best`
//! asks for clearer signs of that.

use std::sync::Arc;

use super::PackOptions;
use super::contents::Bytes;
use super::sketch::Sketch;
use crate::codec::{Effort, Encoding, bsdiff, zstd};
use crate::error::Result;

/// A gzip member's header and trailer.
const GZIP_FRAME_LEN: usize = 18;
/// How much is tested for noise at a time.
const NOISE_STEP: usize = 512 << 10;

/// The base that the deltas get.
#[derive(Clone, Copy)]
pub(super) struct Against<'a> {
    pub(super) bytes: &'a [u8],
    /// What a record spends on naming it.
    pub(super) naming_len: usize,
    /// The planner's estimate for the delta.
    pub(super) expected_len: usize,
}

pub(super) struct Contest<'a> {
    options: &'a PackOptions,
    sketch: &'a Sketch,
    content: Bytes,
    pub(super) encoding: Encoding,
    pub(super) payload: Bytes,
    /// The payload's length, with what the record spends on naming a base.
    len: usize,
}

impl<'a> Contest<'a> {
    pub(super) fn run(
        options: &'a PackOptions,
        sketch: &'a Sketch,
        content: Bytes,
        base: Option<Against<'_>>,
    ) -> Result<Self> {
        let (payload, len) = (Arc::clone(&content), content.len());
        let mut contest = Self { options, sketch, content, encoding: Encoding::Raw, payload, len };
        if let Some(base) = base {
            contest.run_deltas(base)?;
        }
        contest.run_alone()?;
        Ok(contest)
    }

    fn offer(&mut self, encoding: Encoding, payload: Vec<u8>, naming_len: usize) {
        // Every record but a raw one states its payload's length.
        let len = payload.len() + naming_len + 1;
        if len < self.len {
            (self.encoding, self.payload, self.len) = (encoding, Arc::new(payload), len);
        }
    }

    fn enter(&mut self, encoding: Encoding, base: &[u8], naming_len: usize) -> Result<()> {
        self.enter_with(encoding, base, naming_len, self.options.effort)
    }

    fn enter_with(&mut self, encoding: Encoding, base: &[u8], naming_len: usize, effort: Effort) -> Result<()> {
        if self.options.allows(encoding)
            && let Some(payload) = encoding.encode(base, &self.content, effort)?
        {
            self.offer(encoding, payload, naming_len);
        }
        Ok(())
    }

    fn run_deltas(&mut self, Against { bytes: base, naming_len, expected_len }: Against<'_>) -> Result<()> {
        let (options, span) = (self.options, base.len() + self.content.len());
        // Where much is new, zstd's finer matches within the new bytes count for more than anything else.
        let is_weak = expected_len > self.sketch.alone_len as usize * 3 / 5;
        let suits_zstd = options.allows(Encoding::ZstdDelta) && span <= 1 << 20;
        let favours_zstd = is_weak && suits_zstd;
        if !favours_zstd {
            self.enter(Encoding::Pieces, base, naming_len)?;
        }
        let delta_len = self.len.saturating_sub(naming_len);
        let is_worth = match options.effort {
            Effort::Fast => suits_zstd && is_weak,
            // It indexes the whole base, which only pays where pieces leaves a fair amount.
            Effort::Default => suits_zstd && (is_weak || delta_len >= 40 + span / 400),
            // On large objects it is by far the slowest, and pieces wins.
            Effort::Best => delta_len >= 16 && span <= 16 << 20,
        };
        if is_worth || !options.allows(Encoding::Pieces) {
            // The highest level takes ten times as long, for a few percent of the delta.
            let is_slight = options.effort == Effort::Best && delta_len < span / 200;
            self.enter_with(
                Encoding::ZstdDelta,
                base,
                naming_len,
                if is_slight { Effort::Default } else { options.effort },
            )?;
        }
        if favours_zstd && options.effort == Effort::Best && options.allows(Encoding::Pieces) {
            // Its full effort costs as much as zstd's, so a quick run first shows whether it is in the race.
            let trial = Encoding::Pieces.encode(base, &self.content, Effort::Fast)?;
            if trial.is_some_and(|trial| trial.len() < self.len + self.len / 4) {
                self.enter(Encoding::Pieces, base, naming_len)?;
            }
        }
        let delta_len = self.len.saturating_sub(naming_len);
        let is_worth = match options.effort {
            Effort::Fast => false,
            // Sorting takes a tenth of a microsecond for each byte, and wins a few percent at most.
            Effort::Default => {
                self.encoding == Encoding::Pieces && span <= 256 << 10 && delta_len >= 4096.max(span / 32)
            }
            Effort::Best => true,
        };
        if delta_len > bsdiff::LEAST_LEN && (is_worth || options.relies_on_bsdiff()) {
            self.enter(Encoding::Bsdiff, base, naming_len)?;
        }
        Ok(())
    }

    /// In steps, the output stays in the processor's cache. The sketch has ruled out repeats between them.
    fn shrinks_anywhere(&self) -> Result<bool> {
        for part in self.content.chunks(NOISE_STEP) {
            if zstd::encode(&[], part, 1)?.len() < part.len() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn run_alone(&mut self) -> Result<()> {
        let (options, size) = (self.options, self.content.len());
        // The sketch's estimate comes from samples, and misses what repeats over a distance.
        let factor = if options.effort == Effort::Best {
            16
        } else if options.effort == Effort::Fast {
            2
        } else {
            3
        };
        let is_hopeless = self.encoding.is_delta() && self.len * factor < self.sketch.alone_len as usize;
        // A zstd delta is zstd with more to match against, so zstd alone can only win by a few bytes.
        let is_outdone = self.encoding == Encoding::ZstdDelta && self.len > 512;
        if size < 8 || is_hopeless || is_outdone {
            return Ok(());
        }
        if self.sketch.is_dense && size > 16 << 10 {
            // The quickest level passes over noise at the speed of copying, and notices what is not.
            if size > NOISE_STEP && !self.shrinks_anywhere()? {
                return Ok(());
            }
            let quick = zstd::encode(&[], &self.content, 1)?;
            let is_noise = quick.len() > size - size / 100;
            if options.allows(Encoding::Zstd) {
                self.offer(Encoding::Zstd, quick, 0);
            }
            if is_noise {
                return Ok(());
            }
        }
        // On a large object the highest level takes seconds, and does not halve what a middle one gives.
        if options.effort == Effort::Best && self.encoding.is_delta() && size > 1 << 20 {
            let trial = zstd::encode(&[], &self.content, zstd::level(Effort::Default))?;
            if self.len < trial.len() / 2 {
                return Ok(());
            }
        }
        self.enter(Encoding::Zstd, &[], 0)?;
        let is_worth = match options.effort {
            Effort::Fast => false,
            // Deflate beats zstd's quicker levels now and then, on a few kilobytes of text.
            Effort::Default => self.encoding == Encoding::Zstd && (1024..8192).contains(&size),
            Effort::Best => size <= 1 << 20 && self.encoding == Encoding::Zstd,
        };
        if self.len > GZIP_FRAME_LEN && (is_worth || !options.allows(Encoding::Zstd)) {
            self.enter(Encoding::Gzip, &[], 0)?;
        }
        Ok(())
    }
}
