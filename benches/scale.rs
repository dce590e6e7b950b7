//! Packs many small generated entries under a memory bound, then counts the reads of lookups.
//!
//! `scale [ordinary|scrambled|colliding COUNT PACK]`

mod common;

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use common::{Generated, Generator, Result, arguments, default_size, ensure, median, report, time};
use deltapack::{Pack, PackOptions, Source, Store};

const MEMORY: u64 = 512 << 20;
const LOOKUPS: usize = 1000;

enum Names {
    /// A thousand in each directory.
    Ordinary,
    /// Shaped like the colliding ones, but each with a CRC32 of its own.
    Scrambled(Forger),
    /// All with one CRC32.
    Colliding(Forger),
}

struct Records {
    count: usize,
    names: Names,
}

impl Generator for Records {
    fn count(&self) -> usize {
        self.count
    }

    fn path(&self, number: usize) -> String {
        match &self.names {
            Names::Ordinary => format!("{:05}/{number:08}.txt", number / 1000),
            Names::Scrambled(forger) => forger.name(number, (number as u32).wrapping_mul(0x9e37_79b1)),
            Names::Colliding(forger) => forger.name(number, 0),
        }
    }

    fn content(&self, number: usize) -> Vec<u8> {
        format!("record {number}\nvalue {}\n", fastrand::Rng::with_seed(number as u64).u64(..)).into_bytes()
    }
}

/// Makes names with a chosen CRC32. The CRC is linear in its input, so a tail of 32 letters that are
/// each `b` or `c` can reach any value.
struct Forger {
    /// For each bit of the CRC, the letters to switch so that only that bit changes.
    switches: [u32; 32],
}

impl Forger {
    fn new() -> Self {
        let crc = |letters| crc32fast::hash(Self::spell(0, letters).as_bytes());
        let mut rows: [(u32, u32); 32] = std::array::from_fn(|letter| (crc(1 << letter) ^ crc(0), 1 << letter));
        // Gauss-Jordan elimination over GF(2), on pairs of a change to the CRC and the letters that cause it.
        for bit in 0..32 {
            let pivot = (bit..32).find(|&row| rows[row].0 >> bit & 1 == 1).expect("the letters are independent");
            rows.swap(bit, pivot);
            let (change, letters) = rows[bit];
            for (_, row) in rows.iter_mut().enumerate().filter(|(at, row)| *at != bit && row.0 >> bit & 1 == 1) {
                *row = (row.0 ^ change, row.1 ^ letters);
            }
        }
        Self { switches: rows.map(|(_, letters)| letters) }
    }

    fn spell(number: usize, letters: u32) -> String {
        let tail: String = (0..32).map(|letter| if letters >> letter & 1 == 0 { 'b' } else { 'c' }).collect();
        format!("{number:08}-{tail}")
    }

    fn name(&self, number: usize, crc: u32) -> String {
        let wrong = crc32fast::hash(Self::spell(number, 0).as_bytes()) ^ crc;
        let letters = (0..32).filter(|bit| wrong >> bit & 1 == 1).fold(0, |letters, bit| letters ^ self.switches[bit]);
        let name = Self::spell(number, letters);
        assert_eq!(crc32fast::hash(name.as_bytes()), crc);
        name
    }
}

struct CountedFile {
    file: File,
    size: u64,
    reads: AtomicUsize,
}

impl Source for CountedFile {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> deltapack::Result<usize> {
        self.reads.fetch_add(1, Ordering::Relaxed);
        let len = self.size.saturating_sub(offset).min(buffer.len() as u64) as usize;
        self.file.read_exact_at(&mut buffer[..len], offset)?;
        Ok(len)
    }

    fn size(&self) -> Option<u64> {
        Some(self.size)
    }
}

/// Unlike `getrusage`, this leaves out the process that started us.
fn peak_resident_bytes() -> Result<f64> {
    let status = fs::read_to_string("/proc/self/status")?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).ok_or("the peak is not reported")?;
    Ok(line.trim_end_matches("kB").trim().parse::<f64>()? * 1024.0)
}

fn measure(records: &Records, path: &Path) -> Result {
    let mut options = PackOptions::default();
    options.memory = MEMORY;
    let (seconds, _) = time(|| Ok(deltapack::pack(&Generated(records), path, &options)?))?;
    let size = fs::metadata(path)?.len();
    report("deltapack", "files", records.count as f64);
    report("deltapack", "size", size as f64);
    report("deltapack", "pack_s", seconds);
    report("deltapack", "pack_peak", peak_resident_bytes()?);

    let source = Arc::new(CountedFile { file: File::open(path)?, size, reads: AtomicUsize::new(0) });
    let (mut rng, mut reads, mut seconds) = (fastrand::Rng::with_seed(1), Vec::new(), Vec::new());
    for _ in 0..LOOKUPS {
        let number = rng.usize(..records.count);
        let (name, mut content, start) = (records.name(number)?, Vec::new(), Instant::now());
        // Opened each time, so that no page is cached.
        Pack::from_source(Arc::clone(&source))?.get(&name)?.read_to_end(&mut content)?;
        seconds.push(start.elapsed().as_secs_f64());
        reads.push(source.reads.swap(0, Ordering::Relaxed) as f64);
        ensure(content == records.content(number), "a lookup gave the wrong bytes")?;
    }
    report("deltapack", "most_reads", reads.iter().copied().fold(0.0, f64::max));
    report("deltapack", "reads", median(reads));
    report("deltapack", "lookup_s", median(seconds));
    Ok(())
}

fn main() -> Result {
    let [names, count, path] = &arguments()[..] else {
        let records = Records { count: default_size(1_000_000), names: Names::Ordinary };
        return measure(&records, &tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?.path().join("scale.dpk"));
    };
    let names = match names.as_str() {
        "ordinary" => Names::Ordinary,
        "scrambled" => Names::Scrambled(Forger::new()),
        "colliding" => Names::Colliding(Forger::new()),
        _ => return Err("the kinds of names are ordinary, scrambled and colliding".into()),
    };
    measure(&Records { count: count.parse()?, names }, Path::new(path))
}
