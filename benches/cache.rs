//! Reads fifty versions of one large file through the piece cache, and counts the heap that takes.
//!
//! `cache [BYTES PACK]`

mod common;

use std::alloc::{GlobalAlloc, Layout, System};
use std::io;
use std::path::Path;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use common::{Generated, Generator, Result, arguments, default_size, ensure, report, time};
use deltapack::{Name, ObjectId, Pack, PackOptions, Store};

const VERSIONS: usize = 50;
const EDITS: usize = 100;

/// Counts the heap from outside the library, so that the cache's own bookkeeping is not taken on trust.
struct CountingAllocator;

#[global_allocator]
static ALLOCATOR: CountingAllocator = CountingAllocator;
static HELD: AtomicUsize = AtomicUsize::new(0);
static PEAK: AtomicUsize = AtomicUsize::new(0);

fn grow(bytes: usize) {
    PEAK.fetch_max(HELD.fetch_add(bytes, Relaxed) + bytes, Relaxed);
}

// SAFETY: every call goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for CountingAllocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        grow(layout.size());
        // SAFETY: the caller keeps the same contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        grow(layout.size());
        // SAFETY: the caller keeps the same contract.
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        HELD.fetch_sub(layout.size(), Relaxed);
        grow(size);
        // SAFETY: the caller keeps the same contract.
        unsafe { System.realloc(pointer, layout, size) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        HELD.fetch_sub(layout.size(), Relaxed);
        // SAFETY: the caller keeps the same contract.
        unsafe { System.dealloc(pointer, layout) }
    }
}

/// Random bytes, so that the size of a delta in the pack is also its size in memory.
struct Versions(Vec<Vec<u8>>);

impl Versions {
    fn new(size: usize) -> Self {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut versions = vec![vec![0; size]];
        rng.fill(&mut versions[0]);
        while versions.len() < VERSIONS {
            let mut next = Vec::with_capacity(size + size / 10);
            let previous = &versions[versions.len() - 1];
            for part in previous.chunks(previous.len().div_ceil(EDITS)) {
                let (at, longest) = (rng.usize(..part.len()), part.len() / 300 + 1);
                next.extend_from_slice(&part[..at]);
                next.extend((0..rng.usize(..=longest)).map(|_| rng.u8(..)));
                next.extend_from_slice(&part[part.len().min(at + rng.usize(..=longest))..]);
            }
            versions.push(next);
        }
        Self(versions)
    }
}

impl Generator for Versions {
    fn count(&self) -> usize {
        self.0.len()
    }

    fn path(&self, number: usize) -> String {
        format!("{number:08}")
    }

    fn content(&self, number: usize) -> Vec<u8> {
        self.0[number].clone()
    }
}

/// Reads `names` in turn from a newly opened pack.
fn read(subject: &str, path: &Path, names: &[Name]) -> Result {
    let (seconds, (held, peak)) = time(|| {
        let before = HELD.load(Relaxed);
        PEAK.store(before, Relaxed);
        let pack = Pack::open(path)?;
        for name in names {
            io::copy(&mut pack.get(name)?, &mut io::sink())?;
        }
        Ok((HELD.load(Relaxed) - before, PEAK.load(Relaxed) - before))
    })?;
    report(subject, "time_s", seconds);
    report(subject, "held", held as f64);
    report(subject, "peak", peak as f64);
    Ok(())
}

fn measure(size: usize, path: &Path) -> Result {
    let versions = Versions::new(size);
    let _ = deltapack::pack(&Generated(&versions), path, &PackOptions::default())?;
    let (pack, mut names, mut by_depth) = (Pack::open(path)?, Vec::new(), Vec::new());
    for (number, content) in versions.0.iter().enumerate() {
        let name = versions.name(number)?;
        ensure(ObjectId::of_reader(pack.get(&name)?)? == ObjectId::of(content), "a version came back changed")?;
        let (_, storage) = pack.list_storage(&name)?.next().ok_or("a version is not listed")??;
        by_depth.push((storage.unwrap_or_default().depth, number));
        names.push(name);
    }
    by_depth.sort_unstable();
    let (first, deepest) = (by_depth[0], by_depth[VERSIONS - 1]);
    let root_size = versions.0[first.1].len() as f64;
    report("version", "size", root_size);
    report("deltas", "size", pack.size() as f64 - root_size);
    drop((pack, versions));

    for (subject, (depth, number)) in [("first", first), ("deepest", deepest)] {
        report(subject, "depth", depth.into());
        read(subject, path, &names[number..=number])?;
    }
    read("forwards", path, &names)?;
    names.reverse();
    read("backwards", path, &names)
}

fn main() -> Result {
    match &arguments()[..] {
        [size, path] => measure(size.parse()?, Path::new(path)),
        _ => {
            let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
            measure(default_size(30_000_000), &folder.path().join("cache.dpk"))
        }
    }
}
