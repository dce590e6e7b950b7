//! What the Rust benches share. Each prints a subject, a metric and a value a line, for `benches/run`.

use std::io::Cursor;
use std::time::{Duration, Instant};

use deltapack::{Content, Entries, Entry, Error, ErrorKind, Name, Store};

pub type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

/// The arguments, less the flags that cargo adds.
pub fn arguments() -> Vec<String> {
    std::env::args().skip(1).filter(|argument| !argument.starts_with("--")).collect()
}

/// `full` under `cargo bench`, and a small part of it under `cargo test --benches`.
pub fn default_size(full: usize) -> usize {
    if std::env::args().any(|argument| argument == "--bench") { full } else { full / 100 }
}

pub fn report(subject: &str, metric: &str, value: f64) {
    println!("{subject:12} {metric:12} {value}");
}

pub fn ensure(holds: bool, complaint: &str) -> Result {
    if holds { Ok(()) } else { Err(complaint.into()) }
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// Repeats `job` for about a second, and gives its median seconds and its last result.
pub fn time<T>(mut job: impl FnMut() -> Result<T>) -> Result<(f64, T)> {
    let (began, mut seconds) = (Instant::now(), Vec::new());
    loop {
        let start = Instant::now();
        let result = std::hint::black_box(job()?);
        seconds.push(start.elapsed().as_secs_f64());
        if began.elapsed() > Duration::from_secs(1) {
            return Ok((median(seconds), result));
        }
    }
}

/// Files that exist only while they are asked for. Each is known by its number.
pub trait Generator: Send + Sync {
    fn count(&self) -> usize;

    /// A path whose last part starts with the number, in eight digits.
    fn path(&self, number: usize) -> String {
        format!("{:05}/{number:08}.txt", number / 1000)
    }

    fn content(&self, number: usize) -> Vec<u8>;

    fn name(&self, number: usize) -> deltapack::Result<Name> {
        Name::new(self.path(number))
    }
}

/// A generator as a store. It does not claim to be sorted, so the packer has all its work to do.
pub struct Generated<'a, G>(pub &'a G);

impl<G: Generator> Generated<'_, G> {
    fn number(&self, name: &Name) -> deltapack::Result<usize> {
        let number = name.leaf().get(..8).and_then(|digits| str::from_utf8(digits).ok()?.parse().ok());
        number.filter(|&n| n < self.0.count()).ok_or_else(|| Error::new(ErrorKind::NotFound, "no such file"))
    }

    fn file(&self, number: usize) -> deltapack::Result<Entry> {
        Ok(Entry::file(self.0.name(number)?, self.0.content(number).len() as u64))
    }
}

impl<G: Generator> Store for Generated<'_, G> {
    fn entry(&self, name: &Name) -> deltapack::Result<Entry> {
        if name.is_root() { Ok(Entry::directory(name.clone())) } else { self.file(self.number(name)?) }
    }

    fn list(&self, path: &Name) -> deltapack::Result<Entries<'_>> {
        let (path, files) = (path.clone(), (0..self.0.count()).map(|number| self.file(number)));
        Ok(Box::new(files.filter(move |file| file.as_ref().map_or(true, |file| file.name.starts_with(&path)))))
    }

    fn get(&self, name: &Name) -> deltapack::Result<Content<'_>> {
        Ok(Box::new(Cursor::new(self.0.content(self.number(name)?))))
    }
}
