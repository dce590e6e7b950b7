//! Sample trees, and a way to compare stores of different kinds.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::Path;
use std::sync::{Arc, Mutex};

use deltapack::{
    Entry, ErrorKind, Event, ExtractOptions, Name, ObjectId, Observer, Output, PackOptions, Store, Timestamp,
};

use super::memory::Memory;
use crate::harness::IS_PORTABLE;
pub use crate::harness::{Sandbox, need, noise};

pub fn name(path: impl AsRef<[u8]>) -> Name {
    Name::new(path).unwrap()
}

pub fn find(bytes: &[u8], part: &[u8]) -> Option<usize> {
    bytes.windows(part.len()).position(|window| window == part)
}

/// A tree with every kind of entry and awkward names, times and attributes.
pub fn sample() -> Memory {
    let mut tree = Memory::default();
    let mut put = |mut entry: Entry, mode, (seconds, nanos), content: &[u8]| {
        (entry.mode, entry.mtime) = (mode, Timestamp { seconds, nanos });
        tree.put(entry, content);
    };
    let with_xattrs = |mut entry: Entry| {
        if !IS_PORTABLE {
            entry.xattrs.insert(b"user.note".to_vec(), b"line\nkey=\0\xff".to_vec());
            entry.xattrs.insert(b"user.with space".to_vec(), b"x".to_vec());
        }
        entry
    };
    put(with_xattrs(Entry::directory(name("a"))), 0o750, (1_000_000_000, 5), b"");
    put(Entry::directory(name("a/empty")), 0o700, (86_400, 0), b"");
    put(Entry::file(name("a/nothing"), 0), 0o600, (4_102_444_800, 0), b"");
    put(with_xattrs(Entry::file(name("a/tool"), 4)), 0o755, (1_700_000_000, 123_456_789), b"tool");
    put(Entry::file(name("a.old"), 3), 0o444, (-1, 0), b"old");
    put(Entry::symlink(name("a/dangling"), "../nowhere"), 0o777, (7, 0), b"");
    put(Entry::symlink(name("far"), "x/".repeat(90) + "y"), 0o777, (8, 0), b"");
    put(Entry::symlink(name("shortcut"), "a"), 0o777, (9, 0), b"");
    let long = format!("{}/{}/line\nbreak {}", "d".repeat(120), "e".repeat(200), "f".repeat(150));
    for path in [long.as_bytes(), b"-dash", b"odd \xfe\xff", "caf\u{e9}".as_bytes(), "cafe\u{301}".as_bytes()] {
        tree.file(path, path);
    }
    tree.file("data/noise", noise(1, 1_200_000));
    tree.file("data/text", (0..40_000).map(|number| format!("line {number}\n")).collect::<String>());
    tree.link("data/tool", "a/tool");
    tree.link("tool", "a/tool");
    tree.link("zlong", &long);
    tree
}

/// What a kind of store can hold, beyond names, kinds, modes and contents.
#[derive(Clone, Copy, PartialEq)]
pub enum Keeps {
    Everything,
    /// No xattrs, no hard links and whole seconds.
    Basics,
}

pub fn read(store: &dyn Store, path: &Name) -> Vec<u8> {
    let mut bytes = Vec::new();
    store.get(path).unwrap().read_to_end(&mut bytes).unwrap();
    bytes
}

/// One line for an entry, with all that two equal trees share.
pub fn describe(store: &dyn Store, entry: &Entry, keeps: Keeps) -> String {
    let Entry { kind, mode, mtime, size, target, xattrs, .. } = entry;
    let what = match kind.has_content() {
        true => format!("{size} bytes, {}", ObjectId::of(&read(store, &entry.name))),
        false => format!("{kind:?} {}", deltapack::escape(target)),
    };
    let rest = format!("{} ns, {kind:?} {}, {xattrs:?}", mtime.nanos, deltapack::escape(target));
    format!("{what}, {mode:o}, {} s, {}", mtime.seconds, if keeps == Keeps::Everything { &rest } else { "" })
}

fn snapshot(store: &dyn Store, keeps: Keeps) -> BTreeMap<Name, String> {
    let entries = store.list(&Name::root()).unwrap().map(Result::unwrap);
    entries.map(|entry| (entry.name.clone(), describe(store, &entry, keeps))).collect()
}

#[track_caller]
pub fn assert_same(found: &dyn Store, expected: &dyn Store, keeps: Keeps, context: &str) {
    let (found, expected) = (snapshot(found, keeps), snapshot(expected, keeps));
    for path in found.keys().chain(expected.keys()) {
        assert_eq!(found.get(path), expected.get(path), "{path}: {context}");
    }
}

/// The names in a listing, and the messages of what it skips or finds damaged.
pub fn listing(store: &dyn Store) -> (Vec<String>, Vec<String>) {
    let (mut names, mut problems) = (Vec::new(), Vec::new());
    for entry in store.list(&Name::root()).unwrap() {
        match entry {
            Ok(entry) => names.push(entry.name.to_string()),
            Err(error) if matches!(error.kind(), ErrorKind::Skipped | ErrorKind::Damaged) => {
                problems.push(error.to_string());
            }
            Err(error) => panic!("{error}"),
        }
    }
    (names, problems)
}

#[track_caller]
pub fn assert_fails<T>(outcome: deltapack::Result<T>, kind: ErrorKind, words: &str) {
    let Err(error) = outcome else { panic!("expected {kind:?} with {words:?}, but it worked") };
    assert!(error.kind() == kind && error.to_string().contains(words), "expected {kind:?} with {words:?}: {error:?}");
}

pub fn write_tree(store: &dyn Store, dir: &Path) {
    let report = deltapack::extract(store, dir, &ExtractOptions::default()).unwrap();
    assert_eq!((report.skipped, report.damaged), (0, 0));
}

pub fn fast() -> PackOptions {
    let mut options = PackOptions::default();
    options.effort = deltapack::Effort::Fast;
    options
}

pub fn pack_of(store: &dyn Store, options: &PackOptions) -> Vec<u8> {
    let mut bytes = Vec::new();
    assert_eq!(deltapack::pack_to(store, Output::stream(&mut bytes), options).unwrap().skipped, 0);
    bytes
}

pub fn tar_of(store: &dyn Store) -> Vec<u8> {
    let mut bytes = Vec::new();
    let report = deltapack::extract_tar(store, &mut bytes, &ExtractOptions::default()).unwrap();
    assert_eq!((report.skipped, report.damaged), (0, 0));
    bytes
}

#[cfg(feature = "sqlar")]
pub fn write_sqlar(tree: &Memory, path: &Path) {
    let mut transaction = deltapack::Sqlar::create(path).unwrap();
    for path in tree.0.keys() {
        transaction.put(&tree.entry(path).unwrap(), &mut tree.content(path)).unwrap();
    }
    transaction.commit().unwrap();
}

/// An observer, and the names that it hears of as skipped, damaged or replaced.
pub fn recorder() -> (Observer, Arc<Mutex<Vec<String>>>) {
    let names = Arc::new(Mutex::new(Vec::new()));
    let heard = Arc::clone(&names);
    let observer = Observer::new(move |event| match event {
        Event::Skipped(error) | Event::Damaged(error) => {
            heard.lock().unwrap().extend(error.name().map(Name::to_string))
        }
        Event::Replaced(path) => heard.lock().unwrap().push(path.to_string()),
        _ => {}
    });
    (observer, names)
}

/// Runs a script that has to work, and returns its output.
#[track_caller]
pub fn sh(dir: &Sandbox, script: &str) -> String {
    dir.shell(script).env("LC_ALL", "C.UTF-8").ok().text()
}
