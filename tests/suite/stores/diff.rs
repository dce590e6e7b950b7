//! Differences between stores.

use deltapack::{Change, DiffOptions, Directory, Entry, Pack, Store};

use super::memory::Memory;
use super::support::*;

fn differences(old: &dyn Store, new: &dyn Store, metadata: bool) -> Vec<(String, Change)> {
    let mut options = DiffOptions::default();
    options.metadata = metadata;
    let found = deltapack::diff(old, new, &options).unwrap().map(Result::unwrap);
    found.map(|difference| (difference.name.to_string(), difference.change)).collect()
}

pub(super) fn two_versions() -> [Memory; 2] {
    let mut old = Memory::of([("edited", "one"), ("gone/file", ""), ("mode", ""), ("same", "same"), ("turns", "")]);
    let mut new = Memory::of([("edited", "two"), ("same", "same"), ("turns/file", "")]);
    old.put(Entry::symlink(name("link"), "here"), "");
    new.put(Entry::symlink(name("link"), "there"), "");
    let mut private = Entry::file(name("mode"), 0);
    private.mode = 0o600;
    new.put(private, "");
    [old, new]
}

fn expected(metadata: bool) -> Vec<(String, Change)> {
    let all = [
        ("edited", Change::Changed),
        ("gone", Change::Removed),
        ("gone/file", Change::Removed),
        ("link", Change::Changed),
        ("mode", Change::Metadata),
        ("turns", Change::Changed),
        ("turns/file", Change::Added),
    ];
    let wanted = all.into_iter().filter(|&(_, change)| metadata || change != Change::Metadata);
    wanted.map(|(path, change)| (path.to_owned(), change)).collect()
}

#[test]
fn packs_are_compared_without_their_data() {
    let [old, new] = two_versions().map(|tree| {
        let mut index = Vec::new();
        Pack::from_source(pack_of(&tree, &fast())).unwrap().save_index(&mut index).unwrap();
        Pack::from_source(index).unwrap()
    });
    assert_eq!(differences(&old, &new, false), expected(false));
    assert_eq!(differences(&old, &new, true), expected(true));
}

#[test]
fn a_directory_is_compared_by_content_where_size_and_time_agree() {
    let ([old, new], dir) = (two_versions(), Sandbox::new());
    write_tree(&new, &dir.path("new"));
    let directory = Directory::open(dir.path("new")).unwrap();
    let [old, new] = [old, new].map(|tree| Pack::from_source(pack_of(&tree, &fast())).unwrap());
    assert_eq!(differences(&old, &directory, true), expected(true));
    assert_eq!(differences(&new, &directory, true), []);
}
