//! Gives the later steps an item's bytes: from memory, or read again and checked against the id.

use std::io::{Read, Seek, SeekFrom};
use std::sync::{Arc, Mutex};

use super::input::Input;
use super::item::{Item, Origin};
use crate::entry::ObjectId;
use crate::error::{Error, ErrorKind, Result};
use crate::lru::Lru;
use crate::store::open_listed;
use crate::sys;
use crate::work::lock;

/// What the cache spends on each content beside its bytes.
const OVERHEAD: usize = 256;

pub(super) type Bytes = Arc<Vec<u8>>;

/// Whether a failure concerns one file only, so that packing can go on without it.
pub(super) fn is_local(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Skipped | ErrorKind::NotFound)
}

pub(super) struct Contents<'a> {
    inputs: &'a [Input<'a>],
    /// The cache and its budget.
    cache: Mutex<(Lru<ObjectId, Bytes>, usize)>,
}

impl<'a> Contents<'a> {
    pub(super) fn new(inputs: &'a [Input<'a>], budget: usize) -> Self {
        Self { inputs, cache: Mutex::new((Lru::default(), budget)) }
    }

    pub(super) fn set_budget(&self, budget: usize) {
        let mut cache = lock(&self.cache);
        cache.1 = budget;
        cache.0.trim(budget);
    }

    /// Keeps a content that was just scanned, if there is room.
    pub(super) fn offer(&self, id: ObjectId, bytes: &Bytes) {
        let (mut cache, weight) = (lock(&self.cache), bytes.capacity() + OVERHEAD);
        if cache.0.weight() + weight <= cache.1 {
            cache.0.insert(id, Arc::clone(bytes), weight);
        }
    }

    /// `None` if its files have all changed or gone since they were scanned.
    pub(super) fn load(&self, item: &Item) -> Result<Option<Bytes>> {
        if let Some(content) = &item.inline {
            return Ok(Some(Arc::new(content.clone())));
        }
        if let Some(bytes) = lock(&self.cache).0.get(&item.id) {
            return Ok(Some(bytes));
        }
        let Some(bytes) = self.read(item)?.map(Arc::new) else { return Ok(None) };
        let (cache, budget) = &mut *lock(&self.cache);
        cache.insert(item.id, Arc::clone(&bytes), bytes.capacity() + OVERHEAD);
        cache.trim(*budget);
        Ok(Some(bytes))
    }

    fn read(&self, item: &Item) -> Result<Option<Vec<u8>>> {
        if let Some((kept, pack)) = item.kept().and_then(|kept| Some((kept, self.inputs[kept.layer].reused?))) {
            return Ok(Some(pack.fetch(&item.chunk_at(kept.place))?.bytes().into_owned()));
        }
        for origin in &item.origins {
            match self.read_at(origin, item.size) {
                Ok(bytes) if ObjectId::of(&bytes) == item.id => return Ok(Some(bytes)),
                // A name that has become a directory or a symlink counts as invalid input.
                Err(error) if !is_local(&error) && error.kind() != ErrorKind::InvalidInput => return Err(error),
                _ => {}
            }
        }
        Ok(None)
    }

    fn read_at(&self, origin: &Origin, size: u64) -> Result<Vec<u8>> {
        let mut content = open_listed(self.inputs[origin.layer].store, &origin.name)?;
        if origin.offset > 0 {
            content.seek(SeekFrom::Start(origin.offset))?;
        }
        read_up_to(content, size as usize)
    }
}

/// Reads `len` bytes, or fewer where the content ends, in as few calls as the content allows.
pub(super) fn read_up_to(mut content: impl Read, len: usize) -> Result<Vec<u8>> {
    let mut bytes = sys::zeroed(len);
    let filled = crate::source::read_full(&mut content, &mut bytes)?;
    bytes.truncate(filled);
    Ok(bytes)
}
