//! Writes a store's tree as a tar.

mod assembly;
mod layout;
mod writer;

use std::collections::HashMap;
use std::io::{self, Read, Write};

use self::assembly::Assembly;
use self::layout::{Layout, require_size};
use self::writer::TarWriter;
use super::{ExtractOptions, ExtractReport};
use crate::codec::MAX_OBJECT_SIZE;
use crate::entry::{Entry, Kind, Name};
use crate::error::{Error, ErrorKind, Result};
use crate::event::{Event, Observer};
use crate::read::{Arrival, Found, Pack, Wants};
use crate::source::{Access, Content};
use crate::spill::{Scratch, Spool};
use crate::store::{Store, Walk, open_found, walk_paths};
use crate::wire::{Cursor, Put};
use crate::work::Workers;

/// Files up to this size are read once, into memory. Larger ones are read twice, since a header
/// has to say where the holes are, and a file with a header cannot be left out any more.
const MAX_LOADED_LEN: u64 = 8 << 20;
/// What files that wait for their turn may hold in memory.
const BUDGET: usize = 160 << 20;
/// A job ends once it has this much to read, counting a fixed cost for each entry.
const JOB_LEN: u64 = 1 << 20;
const ENTRY_COST: u64 = 8 << 10;

/// Writes the entries of `store` to `out` as a pax archive. Of the options, `overwrite` and
/// `same_owner` mean nothing here.
///
/// Members come in path order. From a pack that is remote or a stream, files come first, in the
/// order of its data, which is read once. A file with 512 KiB of zeros or more, in whole blocks,
/// becomes a sparse member.
///
/// Every file is checked before its first byte is written, and a damaged one is left out. After
/// damage or an error, the archive ends in a way that tar programs report as cut short.
///
/// ```
/// use deltapack::{Directory, ExtractOptions, Name, Store, Tar};
///
/// let mut bytes = Vec::new();
/// let report = deltapack::extract_tar(&Directory::open("src")?, &mut bytes, &ExtractOptions::default())?;
/// assert_eq!(report.damaged + report.skipped, 0);
/// assert!(Tar::from_reader(&bytes[..])?.entry(&Name::new("lib.rs")?)?.size > 0);
/// # Ok::<(), deltapack::Error>(())
/// ```
pub fn extract_tar(store: &dyn Store, out: impl Write, options: &ExtractOptions) -> Result<ExtractReport> {
    let pack = store.as_pack();
    let scratch = pack.map_or_else(Scratch::default, |pack| pack.scratch().clone());
    let (entries, workers) = (members(walk_paths(store, &options.paths, &scratch)?), Workers::new(options.threads)?);
    let mut export = Export {
        store,
        writer: TarWriter::new(out),
        observer: &options.observer,
        report: ExtractReport::default(),
        left_out: HashMap::new(),
    };
    let outcome = match pack.filter(|pack| pack.access() != Access::Local) {
        Some(pack) => export.in_data_order(pack, entries, &workers, &scratch),
        None => export.in_path_order(entries, &workers),
    };
    let outcome = outcome.and_then(|()| pack.map_or(Ok(()), Pack::check_length).or_else(|error| export.go_on(error)));
    let finished = export.writer.finish(outcome.is_ok() && export.report.damaged == 0);
    outcome.and(finished).map(|()| export.report)
}

/// The entries of a walk, with every hard link pointing to a file that came before it.
fn members(entries: Walk<'_>) -> Walk<'_> {
    let mut first_names = HashMap::<Vec<u8>, Name>::new();
    Box::new(entries.map(move |found| {
        let mut found = found?;
        let entry = &mut found.entry;
        if let Some(flaw) = entry.flaw() {
            return Err(Error::skipped(&entry.name, flaw));
        }
        match (entry.kind, first_names.get(&entry.target)) {
            (Kind::HardLink, Some(first)) => entry.target = first.as_bytes().to_vec(),
            // A hard link whose file was not asked for takes that file's place.
            (Kind::HardLink, None) => {
                first_names.insert(std::mem::take(&mut entry.target), entry.name.clone());
                (entry.kind, entry.links) = (Kind::File, 2);
            }
            (Kind::File, _) if entry.links > 1 => {
                first_names.insert(entry.name.as_bytes().to_vec(), entry.name.clone());
            }
            _ => {}
        }
        Ok(found)
    }))
}

/// The content of a file, which has been read to its end without an error.
struct Checked<'a> {
    layout: Layout,
    content: Content<'a>,
}

impl<'a> Checked<'a> {
    fn loaded(bytes: Vec<u8>) -> Result<Self> {
        Ok(Self { layout: Layout::of(&bytes)?, content: Box::new(io::Cursor::new(bytes)) })
    }

    fn read(mut content: Content<'a>, size: u64) -> Result<Self> {
        if size > MAX_LOADED_LEN {
            return Ok(Self { layout: Layout::scan(&mut content, size)?, content });
        }
        let mut bytes = Vec::with_capacity(size as usize + 1);
        require_size(content.take(size + 1).read_to_end(&mut bytes)? as u64, size)?;
        Self::loaded(bytes)
    }

    fn open(store: &'a dyn Store, found: &Found) -> Result<Self> {
        Self::read(open_found(store, found)?, found.entry.size)
    }
}

struct Export<'a, W: Write> {
    store: &'a dyn Store,
    writer: TarWriter<W>,
    observer: &'a Observer,
    report: ExtractReport,
    /// Files with several names that could not be written, and why.
    left_out: HashMap<Name, Error>,
}

impl<W: Write> Export<'_, W> {
    /// Reports a failure that concerns some entries only; any other is passed on.
    fn go_on(&mut self, error: Error) -> Result<()> {
        let error = error.within(&self.store.label());
        if error.is_damage() {
            self.report.damaged += 1;
            self.observer.tell(Event::Damaged(&error));
        } else if matches!(error.kind(), ErrorKind::Skipped | ErrorKind::NotFound) {
            self.report.skipped += 1;
            self.observer.tell(Event::Skipped(&error));
        } else {
            return Err(error);
        }
        Ok(())
    }

    fn put_file(&mut self, entry: &Entry, checked: Result<Checked<'_>>) -> Result<()> {
        let Checked { layout, content } = match checked {
            Ok(checked) => checked,
            Err(error) => {
                if entry.links > 1 {
                    self.left_out.insert(entry.name.clone(), error.clone());
                }
                return self.go_on(error.with_name(&entry.name));
            }
        };
        self.writer.put_file(entry, &layout, content)?;
        (self.report.files, self.report.bytes) = (self.report.files + 1, self.report.bytes + entry.size);
        self.observer.progress("writing", self.report.bytes, None);
        Ok(())
    }

    fn put_plain(&mut self, entry: &Entry) -> Result<()> {
        if entry.kind == Kind::HardLink {
            if let Some(error) = self.left_out.get(&Name::trusted(&entry.target)) {
                return self.go_on(error.clone().with_name(&entry.name));
            }
            self.report.files += 1;
        }
        self.writer.put_plain(entry)
    }

    fn in_path_order(&mut self, mut entries: Walk<'_>, workers: &Workers) -> Result<()> {
        let store = self.store;
        let next_job = || {
            let (mut job, mut weight) = (Vec::new(), 0);
            while weight < JOB_LEN
                && let Some(found) = entries.next()
            {
                // An open file of a pack holds one object.
                weight += ENTRY_COST + found.as_ref().map_or(0, |found| found.entry.size.min(MAX_OBJECT_SIZE));
                job.push(found);
            }
            Ok((!job.is_empty()).then_some(((job, weight as usize), weight as usize)))
        };
        let read = |(job, weight): (Vec<Result<Found>>, usize)| {
            let read_one = |found: Found| {
                let checked = (found.entry.kind == Kind::File).then(|| Checked::open(store, &found));
                (found.entry, checked)
            };
            Ok((job.into_iter().map(|found| found.map(read_one)).collect::<Vec<_>>(), weight))
        };
        workers.pipeline(BUDGET, next_job, read, |members| {
            members.into_iter().try_for_each(|member| match member {
                Ok((entry, Some(checked))) => self.put_file(&entry, checked),
                Ok((entry, None)) => self.put_plain(&entry),
                Err(error) => self.go_on(error),
            })
        })
    }

    /// All that is not a file comes last, in path order: tar programs set the mode and time of a
    /// directory when its members seem to have ended, so no file may follow that.
    fn in_data_order(&mut self, pack: &Pack, entries: Walk<'_>, workers: &Workers, scratch: &Scratch) -> Result<()> {
        let (mut wants, mut rest) = (Wants::new(scratch), Spool::new(scratch, 8 << 20));
        for found in entries {
            match found {
                Ok(found) if found.entry.kind == Kind::File => self.ask_for(pack, &found, &mut wants)?,
                Ok(Found { entry, .. }) => {
                    let mut record = Vec::new();
                    record.entry(&entry);
                    rest.push(&record)?;
                }
                Err(error) => self.go_on(error)?,
            }
        }
        let decode = |mut arrival: Arrival<'_>| {
            let (entry, part) = (arrival.tag.entry()?, (arrival.tag.varint()?, arrival.tag.varint()?));
            Ok(((entry, part, arrival.decode()), arrival.chunk.size as usize))
        };
        let mut assembly = Assembly::new(scratch);
        pack.deliver(wants, workers, decode, |(entry, part, decoded)| match part {
            (_, 1) => self.put_file(&entry, decoded.and_then(|decoded| Checked::loaded(decoded.bytes().into_owned()))),
            _ => assembly.add(&entry, part, decoded)?.map_or(Ok(()), |content| {
                self.put_file(&entry, content.and_then(|content| Checked::read(content, entry.size)))
            }),
        })?;
        let mut rest = rest.records();
        while let Some(record) = rest.next()? {
            self.put_plain(&Cursor(record).entry()?)?;
        }
        Ok(())
    }

    /// Asks for the records of a file, each tagged with the entry, its offset there and the number
    /// of parts. A file that only the base holds is written at once.
    fn ask_for(&mut self, pack: &Pack, found: &Found, wants: &mut Wants) -> Result<()> {
        let chunks = match found.object.as_ref().map_or(Ok(Vec::new()), |object| pack.chunks(object)) {
            Ok(chunks) if chunks.is_empty() => return self.put_file(&found.entry, Checked::open(self.store, found)),
            Ok(chunks) => chunks,
            Err(error) => return self.put_file(&found.entry, Err(error)),
        };
        let mut offset = 0;
        for chunk in &chunks {
            wants.push(chunk, |tag| {
                tag.entry(&found.entry);
                tag.varint(offset);
                tag.varint(chunks.len() as u64);
            })?;
            offset += chunk.size;
        }
        Ok(())
    }
}
