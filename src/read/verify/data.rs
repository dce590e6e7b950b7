//! The checks of the records: their layout, their content, and the files that chunks make up.

use std::collections::HashMap;
use std::sync::Arc;

use super::Verifier;
use crate::entry::{Hasher, Name, ObjectId};
use crate::error::{Error, Result, require};
use crate::format::{Base, Body, Chunk, Object, RegionId};
use crate::read::early::EarlyChunks;
use crate::read::{Arrival, Decoded, Pack, Wants};
use crate::source::Access;
use crate::spill::Scratch;
use crate::wire::Put;
use crate::work::Workers;

/// What the index says that the data holds.
pub(super) struct DataWork {
    /// Tagged with the chunk's index plus one, or 0 for an object's own record, then the object.
    wants: Wants,
    /// False if damage hid some objects, so that gaps between records mean nothing.
    pub(super) knows_all: bool,
}

impl DataWork {
    pub(super) fn new(scratch: &Scratch) -> Self {
        Self { wants: Wants::new(scratch), knows_all: true }
    }

    pub(super) fn add(&mut self, pack: &Pack, number: u64, object: &Object) -> Result<()> {
        let first = match object.body {
            Body::External { .. } => {
                return pack.content(object, &Name::root()).and_then(|content| check_external(content, object));
            }
            Body::Stored(_) => 0,
            Body::Chunked { .. } => 1,
        };
        for (part, chunk) in (first..).zip(pack.chunks(object)?) {
            self.wants.push(&chunk, |tag| {
                tag.key(part);
                tag.varint(number);
            })?;
        }
        Ok(())
    }
}

fn check_external(content: impl std::io::Read, object: &Object) -> Result<()> {
    require(ObjectId::of_reader(content)? == object.id, "the base's content does not match its SHA-256")
}

struct Checked {
    chunk: Chunk,
    object: u64,
    /// Its index in a chunked file, if it was delivered as part of one.
    part: Option<usize>,
    /// The distance to its base, where the record could be read.
    distance: Option<u64>,
    content: Result<Option<Arc<Decoded>>>,
}

fn check_record(mut arrival: Arrival<'_>) -> Result<(Checked, usize)> {
    let (chunk, part, object) = (arrival.chunk, arrival.tag.key()?.checked_sub(1), arrival.tag.varint()?);
    let content = arrival.decode().map(|decoded| part.map(|_| decoded));
    let record = (part.is_none() && chunk.place.depth > 0).then(|| arrival.stretch.record(&chunk).ok()).flatten();
    let distance = record.and_then(|record| if let Base::Back(distance) = record.base { Some(distance) } else { None });
    let held = if part.is_some() { chunk.size as usize } else { 0 };
    Ok((Checked { chunk, object, part: part.map(|part| part as usize), distance, content }, held))
}

/// Checks that records cover the data exactly, in families stored depth-first.
#[derive(Default)]
struct Layout {
    end: u64,
    last: Option<Chunk>,
    /// The offsets of the last record and its ancestors, root first.
    ancestors: Vec<u64>,
}

impl Layout {
    fn check(&mut self, checked: &Checked) -> Result<()> {
        let place = &checked.chunk.place;
        if checked.part.is_some() {
            return require(self.last == Some(checked.chunk), "a chunk is not among the objects");
        }
        self.last = Some(checked.chunk);
        require(std::mem::replace(&mut self.end, place.end()) == place.offset, "records overlap or leave a gap")?;
        self.ancestors.truncate(place.depth as usize);
        let parent_is_last =
            checked.distance.is_none_or(|distance| self.ancestors.last() == Some(&place.offset.wrapping_sub(distance)));
        let is_nested = self.ancestors.len() == place.depth as usize && parent_is_last;
        self.ancestors.push(place.offset);
        require(is_nested, "a family is not stored depth-first")
    }
}

/// A chunked file whose id is being computed as its chunks pass.
struct Assembly {
    id: ObjectId,
    chunks: Vec<Chunk>,
    arrived: Vec<bool>,
    hashed: usize,
    hasher: Hasher,
}

/// The chunked files that are under way; `None` for one that has failed.
struct Assemblies<'a> {
    pack: &'a Pack,
    files: HashMap<u64, Option<Assembly>>,
    early: Option<EarlyChunks>,
}

impl Assemblies<'_> {
    fn add(&mut self, object: u64, part: usize, content: Result<Arc<Decoded>>) -> Result<()> {
        let mut file = match self.files.insert(object, None) {
            Some(None) => return Ok(()),
            Some(Some(file)) => file,
            None => {
                let object = self.pack.object(object, true)?;
                let chunks = self.pack.chunks(&object)?;
                Assembly {
                    id: object.id,
                    arrived: vec![false; chunks.len()],
                    chunks,
                    hashed: 0,
                    hasher: Hasher::default(),
                }
            }
        };
        let content = content?;
        file.arrived[part] = true;
        if let Some(early) = self.early.as_mut().filter(|_| part > file.hashed) {
            early.keep(&file.chunks[part], &Ok(Arc::clone(&content)))?;
        }
        while file.arrived.get(file.hashed) == Some(&true) {
            let chunk = &file.chunks[file.hashed];
            let decoded = match file.hashed == part {
                true => Arc::clone(&content),
                false => {
                    self.early.as_ref().and_then(|early| early.get(chunk)).unwrap_or_else(|| self.pack.fetch(chunk))?
                }
            };
            decoded.slices().for_each(|slice| file.hasher.update(slice));
            file.hashed += 1;
        }
        if file.hashed < file.chunks.len() {
            self.files.insert(object, Some(file));
            return Ok(());
        }
        self.pack.labelled(require(file.hasher.finish() == file.id, "the chunks do not match the file's SHA-256"))
    }
}

impl Verifier<'_> {
    pub(super) fn check_data(&mut self, work: DataWork, workers: &Workers) -> Result<()> {
        let pack = self.pack;
        let early = (pack.access() == Access::Stream).then(|| EarlyChunks::new(&pack.scratch));
        let mut assemblies = Assemblies { pack, files: HashMap::new(), early };
        let (mut layout, mut done, total) = (work.knows_all.then(Layout::default), 0_u64, work.wants.len());
        pack.deliver(work.wants, workers, check_record, |checked| {
            if let Some(Err(error)) = layout.as_mut().map(|layout| layout.check(&checked)) {
                layout = None;
                self.note::<()>(Err(error.at(RegionId::DATA.name(), checked.chunk.place.offset)))?;
            }
            done = done.saturating_add(checked.chunk.size);
            self.observer.progress("verifying", done, Some(total));
            let outcome = match (checked.part, checked.content.transpose()) {
                (Some(part), Some(content)) => assemblies.add(checked.object, part, content),
                (_, content) => content.transpose().map(drop),
            };
            outcome.or_else(|error: Error| self.mark(checked.object, error))
        })?;
        let covers = layout.is_none_or(|layout| layout.end == pack.header.region(RegionId::DATA).len);
        self.note(require(covers, "the data holds bytes that belong to no object")).map(drop)
    }
}
