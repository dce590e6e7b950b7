//! Gets a pack's bytes from its source in the way that suits the source.

use std::sync::{Arc, Mutex};

use crate::error::{Error, ErrorKind, Result, require};
use crate::format::{HEAD_LEN, Header, RegionId};
use crate::lru::Lru;
use crate::source::{Access, Source};
use crate::spill::{Scratch, Spool};
use crate::sys;
use crate::table::Region;
use crate::work::lock;

/// A walk through a remote index fetches blocks of this size, and keeps this much of them.
const REMOTE_BLOCK_LEN: u64 = 64 << 10;
const KEPT_INDEX_LEN: usize = 32 << 20;

pub(super) struct PackBytes {
    source: Arc<dyn Source>,
    /// The first read, which is never made again.
    head: Vec<u8>,
    index: IndexBytes,
    data: Region,
}

enum IndexBytes {
    /// From the source itself, or from a saved copy.
    Direct(Arc<dyn Source>),
    Remote(Mutex<Lru<u64, Arc<Vec<u8>>>>),
    /// All of a stream's index that has passed.
    Kept(Mutex<Spool>),
}

fn read_head(source: &dyn Source) -> Result<(Header, Vec<u8>)> {
    let mut head = vec![0; HEAD_LEN];
    let len = source.read_at(0, &mut head)?;
    head.truncate(len);
    Ok((Header::read(&head).map_err(|error| error.within(&source.label()))?, head))
}

impl PackBytes {
    pub(super) fn open(
        source: Arc<dyn Source>,
        saved: Option<Arc<dyn Source>>,
        scratch: &Scratch,
    ) -> Result<(Header, Self)> {
        let (header, head) = read_head(&*source)?;
        let data = header.region(RegionId::DATA);
        let index = match (saved, source.access()) {
            (Some(saved), _) => {
                if read_head(&*saved)?.0 != header {
                    return Err(Error::invalid("this saved index belongs to another pack").within(&saved.label()));
                }
                if saved.size().is_some_and(|size| size < data.offset) {
                    return Err(Error::new(ErrorKind::Truncated, "the saved index is not whole").within(&saved.label()));
                }
                IndexBytes::Direct(saved)
            }
            (None, Access::Local) => IndexBytes::Direct(Arc::clone(&source)),
            (None, Access::Remote) => IndexBytes::Remote(Mutex::default()),
            (None, Access::Stream) => {
                let mut kept = Spool::new(scratch, KEPT_INDEX_LEN);
                kept.append(&head)?;
                IndexBytes::Kept(Mutex::new(kept))
            }
        };
        Ok((header, Self { source, head, index, data }))
    }

    pub(super) fn access(&self) -> Access {
        self.source.access()
    }

    pub(super) fn truncated(&self) -> Error {
        let expected = self.data.end();
        let message = match self.source.size() {
            Some(size) => format!("the pack has {size} of its {expected} bytes"),
            None => format!("the input ends before the pack's {expected} bytes have arrived"),
        };
        Error::new(ErrorKind::Truncated, message)
    }

    /// With `drain`, a stream is read to its end to find out.
    pub(super) fn check_length(&self, drain: bool) -> Result<()> {
        let expected = self.data.end();
        let size = match self.source.size() {
            Some(size) => size,
            None if self.head.len() < HEAD_LEN || self.head.len() as u64 > expected => self.head.len() as u64,
            None if drain => expected + self.source.read_at(expected, &mut [0])? as u64,
            None => expected,
        };
        if size < expected {
            return Err(self.truncated());
        }
        require(size == expected, "there are bytes behind the end of the pack")
    }

    /// Up to `len` bytes: fewer only where the source ends.
    fn read(&self, source: &dyn Source, offset: u64, len: usize) -> Result<Vec<u8>> {
        let known = usize::try_from(offset).ok().and_then(|offset| self.head.get(offset..)).unwrap_or_default();
        let mut filled = known.len().min(len);
        let mut bytes = sys::zeroed(len);
        bytes[..filled].copy_from_slice(&known[..filled]);
        if filled < len && self.head.len() == HEAD_LEN {
            filled += source.read_at(offset + filled as u64, &mut bytes[filled..])?;
        }
        bytes.truncate(filled);
        Ok(bytes)
    }

    /// Bytes of the index, by their offset in the file. `walking` says that neighbours will follow.
    pub(super) fn read_index(&self, offset: u64, len: usize, walking: bool) -> Result<Vec<u8>> {
        let end = offset + len as u64;
        let bytes = match &self.index {
            IndexBytes::Direct(source) => self.read(&**source, offset, len)?,
            IndexBytes::Remote(blocks) if walking && end > HEAD_LEN as u64 => self.read_blocks(blocks, offset, end)?,
            IndexBytes::Remote(_) => self.read(&*self.source, offset, len)?,
            IndexBytes::Kept(kept) => {
                let mut kept = lock(kept);
                self.keep_until(&mut kept, end)?;
                let mut bytes = vec![0; kept.len().min(end).saturating_sub(offset) as usize];
                kept.read_at(offset.min(kept.len()), &mut bytes)?;
                bytes
            }
        };
        if bytes.len() < len { Err(self.truncated()) } else { Ok(bytes) }
    }

    fn keep_until(&self, kept: &mut Spool, end: u64) -> Result<()> {
        while kept.len() < end {
            let wanted = (end - kept.len()).min(256 << 10) as usize;
            let block = self.read(&*self.source, kept.len(), wanted)?;
            kept.append(&block)?;
            if block.len() < wanted {
                break;
            }
        }
        Ok(())
    }

    fn read_blocks(&self, blocks: &Mutex<Lru<u64, Arc<Vec<u8>>>>, offset: u64, end: u64) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        for number in offset / REMOTE_BLOCK_LEN..end.div_ceil(REMOTE_BLOCK_LEN) {
            let start = number * REMOTE_BLOCK_LEN;
            let cached = lock(blocks).get(&number);
            let block = match cached {
                Some(block) => block,
                None => self.fetch_blocks(blocks, number, end)?,
            };
            let part = offset.saturating_sub(start) as usize..block.len().min((end - start) as usize);
            bytes.extend_from_slice(block.get(part).unwrap_or_default());
        }
        Ok(bytes)
    }

    /// Fetches blocks from `first` on in one request and returns the first. The longer a walk has
    /// gone on, the further it reads ahead.
    fn fetch_blocks(&self, blocks: &Mutex<Lru<u64, Arc<Vec<u8>>>>, first: u64, end: u64) -> Result<Arc<Vec<u8>>> {
        let behind =
            (first.saturating_sub(64)..first).rev().take_while(|number| lock(blocks).get(number).is_some()).count();
        let start = first * REMOTE_BLOCK_LEN;
        let end =
            end.max(start + behind as u64 * REMOTE_BLOCK_LEN).next_multiple_of(REMOTE_BLOCK_LEN).min(self.data.offset);
        let fetched = self.read(&*self.source, start, (end - start) as usize)?;
        let mut blocks = lock(blocks);
        let mut first_block = None;
        for (number, block) in (first..).zip(fetched.chunks(REMOTE_BLOCK_LEN as usize)) {
            let block = Arc::new(block.to_vec());
            first_block.get_or_insert_with(|| Arc::clone(&block));
            blocks.insert(number, block, REMOTE_BLOCK_LEN as usize);
        }
        blocks.trim(KEPT_INDEX_LEN);
        first_block.ok_or_else(|| self.truncated())
    }

    /// Up to `len` bytes of the data region: fewer only where the pack was cut.
    pub(super) fn read_data(&self, offset: u64, len: usize) -> Result<Vec<u8>> {
        if let IndexBytes::Kept(kept) = &self.index {
            let mut kept = lock(kept);
            self.keep_until(&mut kept, self.data.offset)?;
        }
        self.read(&*self.source, self.data.offset + offset, len)
    }
}
