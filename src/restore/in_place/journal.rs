//! The journal of one file that is rewritten in place: writing it, and the syncs that keep it true.

use super::disk::DiskFile;
use super::layout::{ALIGNMENT, Checkpoint, Geometry, Header, OldFile, Position, Recipe};
use crate::error::Result;

/// Writes the recipes of a new journal, then its header.
pub(crate) struct JournalWriter {
    old: OldFile,
    end: u64,
}

impl JournalWriter {
    pub(crate) fn new(old: OldFile) -> Self {
        Self { end: old.header_len(), old }
    }

    /// Adds a recipe. Without a file, or once the journal would pass `room`, it is only counted, so
    /// that a refusal can say how much it takes.
    pub(crate) fn push(&mut self, file: Option<&DiskFile<'_>>, recipe: &Recipe, room: u64) -> Result<()> {
        let (bytes, offset) = (recipe.write(), self.end);
        self.end += bytes.len() as u64;
        file.filter(|_| self.fixed_len() <= room).map_or(Ok(()), |file| file.write(offset, &bytes))
    }

    pub(crate) fn fixed_len(&self) -> u64 {
        self.end.next_multiple_of(ALIGNMENT)
    }

    pub(crate) fn finish(&self, file: &DiskFile<'_>, geometry: Geometry) -> Result<()> {
        file.write(0, &Header { old: self.old.clone(), recipes_end: self.end, geometry }.write())
    }
}

/// A journal whose header and recipes are whole.
pub(crate) struct Journal<'a> {
    file: DiskFile<'a>,
    header: Header,
    sequence: u64,
    /// The most that has been written to each slot, and to the spill.
    used: [u64; 3],
    spill_is_dirty: bool,
}

impl<'a> Journal<'a> {
    /// Fails with damage if the journal was never finished.
    pub(crate) fn open(file: DiskFile<'a>) -> Result<Self> {
        let header = Header::read(&|offset, buffer| file.read(offset, buffer), file.len()?);
        let header = header.map_err(|error| error.with_path(&file.path))?;
        let journal = Self { file, header, sequence: 0, used: [0; 3], spill_is_dirty: false };
        journal.recipes().try_for_each(|recipe| recipe.map(drop))?;
        Ok(journal)
    }

    pub(crate) fn header(&self) -> &Header {
        &self.header
    }

    pub(crate) fn recipes(&self) -> impl Iterator<Item = Result<Recipe>> {
        let mut offset = 0;
        std::iter::from_fn(move || self.next_recipe(&mut offset).transpose())
    }

    /// The recipe after the one that ended at `offset`, which starts as 0.
    pub(crate) fn next_recipe(&self, offset: &mut u64) -> Result<Option<Recipe>> {
        *offset = self.header.old.header_len().max(*offset);
        let read = |offset, buffer: &mut [u8]| self.file.read(offset, buffer);
        let recipe = (*offset < self.header.recipes_end).then(|| Recipe::read(&read, &self.header, offset));
        recipe.transpose().map_err(|error| error.with_path(&self.file.path))
    }

    /// Whether the file may have been written to.
    pub(crate) fn has_begun(&mut self) -> Result<bool> {
        Ok(self.latest()?.is_some())
    }

    /// Forgets all progress, for a file that is the old one again.
    pub(crate) fn rewind(&mut self) -> Result<()> {
        self.sequence = 0;
        self.file.set_len(self.header.recipes_end)?;
        self.file.sync()
    }

    pub(super) fn latest(&mut self) -> Result<Option<Checkpoint>> {
        let latest = Checkpoint::read_latest(&|offset, buffer| self.file.read(offset, buffer), &self.header)?;
        self.sequence = latest.as_ref().map_or(0, |latest| latest.sequence);
        Ok(latest)
    }

    /// Makes a checkpoint durable. The batch before it must be durable in the file.
    pub(super) fn record(&mut self, position: Position, fingerprint: u64, exposed: &[u8]) -> Result<()> {
        // The checkpoint says that the batch before is done, so it may not overtake what that saved.
        if std::mem::take(&mut self.spill_is_dirty) {
            self.file.sync()?;
        }
        self.sequence += 1;
        let bytes = Checkpoint::write(self.sequence, position, fingerprint, exposed);
        let used = &mut self.used[(self.sequence % 2) as usize];
        *used = (bytes.len() as u64).max(*used);
        self.file.write(self.header.slot_offset(self.sequence), &bytes)?;
        // And the batch may not begin before the bytes that it exposes are safe.
        self.file.sync()
    }

    pub(super) fn read_spill(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        self.file.read(self.header.spill_offset() + offset, buffer)
    }

    pub(super) fn write_spill(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        (self.spill_is_dirty, self.used[2]) = (true, self.used[2].max(offset + bytes.len() as u64));
        self.file.write(self.header.spill_offset() + offset, bytes)
    }

    /// The room that slots and spill have taken in this run.
    pub(crate) fn work_len(&self) -> u64 {
        self.used.iter().sum()
    }
}

/// Parses `bytes` as a journal, with checksums taken as right, and plans the patches in it.
#[cfg(fuzzing)]
pub(crate) fn fuzz_journal(bytes: &[u8]) {
    let _ = parse_and_plan(bytes);
}

#[cfg(any(test, fuzzing))]
pub(super) fn parse_and_plan(bytes: &[u8]) -> Result<()> {
    let read = |offset: u64, buffer: &mut [u8]| {
        let rest = bytes.get(offset as usize..).unwrap_or_default();
        Ok(std::io::Read::read_exact(&mut std::io::Read::chain(rest, std::io::repeat(0)), buffer)?)
    };
    let header = Header::read(&read, bytes.len() as u64)?;
    Checkpoint::read_latest(&read, &header)?;
    let (mut offset, mut moves, mut end) = (header.old.header_len(), super::Moves::default(), 0);
    while offset < header.recipes_end {
        if let Recipe::Kept(patch) = Recipe::read(&read, &header, &mut offset)? {
            crate::error::require(
                std::mem::replace(&mut end, patch.target.end) <= patch.target.start,
                "patches are out of order",
            )?;
            moves.add(&patch)?;
        }
    }
    // A tiny spill is slow, and no more than that.
    super::plan(&moves.0, header.geometry.spill_len.max(1 << 20)).map(drop)
}
