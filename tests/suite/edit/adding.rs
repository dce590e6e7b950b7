//! `add` and `remove`.

use deltapack::{Encoding, ErrorKind, Name, PackEdit, PackOptions, Store};

use super::{Subject, versions};
use crate::stores::memory::Memory;
use crate::stores::support::*;

fn numbered(contents: &[Vec<u8>]) -> Memory {
    let mut tree = Memory::default();
    contents.iter().enumerate().for_each(|(number, content)| tree.file(format!("v{number}/file"), content));
    tree
}

#[test]
fn an_eleventh_version_costs_about_its_change() {
    let contents = versions(1, 11, 200_000, 1000);
    let subject = Subject::of(&numbered(&contents[..10]));
    let before = subject.bytes().len();
    subject.add(&Memory::of([("file", &contents[10])]), "v10", false).unwrap();
    assert_same(&subject.verified(), &numbered(&contents), Keeps::Everything, "");
    assert!(subject.bytes().len() < before + 3000, "from {before} to {}", subject.bytes().len());
}

#[test]
fn a_renamed_file_finds_its_base_by_likeness() {
    let contents = versions(1, 2, 50_000, 500);
    let mut tree = Memory::of([("original", &contents[0])]);
    (0..60).for_each(|number| tree.file(format!("other{number}"), noise(number + 5, 49_970 + number as usize)));
    let subject = Subject::of(&tree);
    subject.add(&Memory::of([("unrelated.name", &contents[1])]), "new", false).unwrap();
    assert!(subject.storage("new/unrelated.name").stored_bytes < 2000);
}

#[test]
fn records_are_copied_and_not_encoded_again() {
    // zstd would win this text, so a record that is still raw was copied.
    let (text, mut raw) = ("text that compresses well\n".repeat(2000), PackOptions::default());
    raw.encodings = vec![Encoding::Raw];
    let mut subject = Subject::with(&Memory::of([("text", &*text), ("other", "other")]), raw);
    subject.options = PackOptions::default();
    subject.add(&Memory::of([("new", "new")]), "", false).unwrap();
    subject.remove("other").unwrap();
    assert!(find(&subject.bytes(), text.as_bytes()).is_some());
    let _ = deltapack::pack(&subject.open(), &subject.path, &subject.options).unwrap();
    assert!(subject.bytes().len() < 2000);
}

#[test]
fn content_that_comes_back_is_shared() {
    let (contents, subject) = (versions(2, 3, 20_000, 500), Subject::of(&Memory::default()));
    let history = [0, 1, 0, 2, 1].map(|number| contents[number].clone());
    for (number, content) in history.iter().enumerate() {
        subject.add(&Memory::of([("file", content)]), &format!("v{number}"), false).unwrap();
    }
    assert_same(&subject.verified(), &numbered(&history), Keeps::Everything, "");
    assert_eq!(subject.open().info().unwrap().objects, 3);
}

#[test]
fn a_repack_of_many_additions_is_a_fresh_pack() {
    let (contents, subject) = (versions(3, 8, 30_000, 700), Subject::of(&Memory::default()));
    for (number, content) in contents.iter().enumerate().rev() {
        subject.add(&Memory::of([("file", content)]), &format!("v{number}"), false).unwrap();
    }
    let fresh = pack_of(&numbered(&contents), &subject.options);
    assert!(pack_of(&subject.open(), &subject.options) == fresh);
}

#[test]
fn removing_a_base_drops_its_bytes_and_keeps_what_depended_on_it() {
    let (secret, mut contents) = (noise(9, 5000), versions(4, 4, 40_000, 300));
    contents[0].extend(&secret);
    let mut tree = numbered(&contents);
    let subject = Subject::of(&tree);
    assert!(subject.storage("v0/file").depth == 0 && find(&subject.bytes(), &secret[..32]).is_some());
    subject.remove("v0").unwrap();
    tree.remove(&name("v0"));
    assert_same(&subject.verified(), &tree, Keeps::Everything, "");
    assert_eq!(find(&subject.bytes(), &secret[..32]), None);
    assert!(subject.bytes().len() < 43_000, "the others do not share one base: {}", subject.bytes().len());
}

#[test]
fn a_hard_link_outlives_its_file() {
    let mut tree = Memory::of([("a", "shared")]);
    ["b", "c"].iter().for_each(|path| tree.link(path, "a"));
    let subject = Subject::of(&tree);
    subject.remove("a").unwrap();
    tree.remove(&name("a"));
    assert_same(&subject.verified(), &tree, Keeps::Everything, "");
}

#[test]
fn a_path_that_exists_is_replaced_only_when_asked_and_then_wholly() {
    let (subject, new) = (Subject::of(&Memory::of([("v1/old", "old"), ("file", "")])), Memory::of([("new", "new")]));
    let before = subject.bytes();
    assert_fails(subject.add(&new, "v1", false), ErrorKind::Exists, "v1");
    assert_fails(subject.add(&new, "file/below", false), ErrorKind::Exists, "file");
    assert_fails(subject.add(&Memory::of([("v1/other", "")]), "", false), ErrorKind::Exists, "v1");
    assert_fails(subject.remove("v1/absent"), ErrorKind::NotFound, "v1/absent");
    assert!(subject.bytes() == before);
    subject.add(&new, "v1", true).unwrap();
    assert_eq!(listing(&subject.verified()).0, ["file", "v1", "v1/new"]);
}

#[test]
fn the_changes_of_one_edit_build_on_each_other() {
    let (subject, new) = (Subject::of(&Memory::of([("v1/old", "old")])), Memory::of([("a", "a"), ("b", "b")]));
    let mut edit = PackEdit::open(&subject.path).unwrap();
    edit.remove(&name("v1")).unwrap();
    assert_fails(edit.remove(&name("v1/old")), ErrorKind::NotFound, "v1/old");
    edit.add(&new, &Name::root(), &name("v1"), false).unwrap();
    assert_fails(edit.add(&new, &name("a"), &name("v1/b"), false), ErrorKind::Exists, "v1/b");
    edit.remove(&name("v1/a")).unwrap();
    edit.add(&new, &name("a"), &name("v1/deep/c"), false).unwrap();
    assert_eq!(edit.commit(&subject.options).unwrap().skipped, 0);
    assert_same(&subject.verified(), &Memory::of([("v1/b", "b"), ("v1/deep/c", "a")]), Keeps::Everything, "");
}

#[test]
fn an_edit_that_is_dropped_changes_nothing() {
    let subject = Subject::of(&Memory::of([("file", "kept")]));
    let before = subject.bytes();
    PackEdit::open(&subject.path).unwrap().remove(&name("file")).unwrap();
    assert!(subject.bytes() == before);
    assert_eq!(sh(&subject.dir, "ls -A"), "p.dpk\n");
}

#[test]
fn a_damaged_pack_is_not_rewritten() {
    let subject = Subject::of(&Memory::of([("file", noise(1, 5000))]));
    let mut bytes = subject.bytes();
    let at = bytes.len() - 100;
    bytes[at] ^= 1;
    std::fs::write(&subject.path, &bytes).unwrap();
    assert_fails(subject.add(&Memory::of([("new", "new")]), "", false), ErrorKind::Damaged, "p.dpk");
    assert!(subject.bytes() == bytes);
    subject.remove("file").unwrap();
    assert_eq!(subject.verified().list(&Name::root()).unwrap().count(), 0);
}

#[test]
fn writers_at_once_lose_nothing() {
    let subject = &Subject::of(&Memory::default());
    std::thread::scope(|scope| {
        for writer in 0..4 {
            let add = move |number| subject.add(&Memory::default(), &format!("{writer}-{number}"), false).unwrap();
            scope.spawn(move || (0..4).for_each(add));
        }
    });
    assert_eq!(listing(&subject.verified()).0.len(), 16);
}

#[test]
fn of_two_writers_that_create_one_pack_the_second_is_told() {
    let (dir, tree, options) = (Sandbox::new(), Memory::of([("file", "")]), PackOptions::default());
    let [first, second] = ["first", "second"].map(|to| {
        let mut edit = PackEdit::open_or_create(dir.path("new.dpk")).unwrap();
        edit.add(&tree, &name("file"), &name(to), false).unwrap();
        edit
    });
    assert_eq!(first.commit(&options).unwrap().files, 1);
    assert_fails(second.commit(&options), ErrorKind::Exists, "another writer");
    assert_eq!(listing(&*deltapack::open(dir.path("new.dpk")).unwrap()).0, ["first"]);
}

#[test]
fn a_reader_of_the_old_pack_carries_on() {
    let tree = numbered(&versions(5, 3, 20_000, 9000));
    let subject = Subject::of(&tree);
    let reader = subject.open();
    subject.remove("v0").unwrap();
    subject.add(&Memory::of([("file", "replaced")]), "v1", true).unwrap();
    assert_same(&reader, &tree, Keeps::Everything, "");
}
