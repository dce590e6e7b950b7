//! Edits that the options of the commit bear on, and edits of very many steps.

use std::sync::Arc;

use deltapack::{Delta, Encoding, Entry, Name, ObjectId, Pack, PackEdit, PackOptions};

use super::{Files, storage};
use crate::harness::{Sandbox, noise};
use crate::stores::support::{fast, listing, name, read};

fn edited<'a>(old: &Files, options: &PackOptions, change: impl FnOnce(&mut PackEdit<'a>)) -> Pack {
    let dir = Sandbox::new();
    assert_eq!(deltapack::pack(old, dir.path("p.dpk"), &fast()).unwrap().skipped, 0);
    let mut edit = PackEdit::open(dir.path("p.dpk")).unwrap();
    change(&mut edit);
    assert_eq!(edit.commit(options).unwrap().skipped, 0);
    Pack::open(dir.path("p.dpk")).unwrap()
}

fn add_delta(edit: &mut PackEdit<'_>, path: &str, base: &[u8], content: &[u8]) {
    let mut entry = Entry::file(name(path), content.len() as u64);
    entry.id = Some(ObjectId::of(content));
    edit.add_delta(&entry, Delta::between(base, content, Encoding::ZstdDelta).unwrap(), false).unwrap();
}

#[test]
fn a_name_that_the_options_leave_out_overwrites_nothing() {
    let [old, new] = ["old", "new"].map(|word| Files::of(["a", "b", "c", "d"].map(|path| (path, word.into()))));
    let (mut excluding, mut listed, root) = (fast(), fast(), Name::root());
    excluding.exclude = vec!["[b-d]".to_owned()];
    listed.paths = Some(vec![name("a")]);
    for options in [excluding, listed] {
        let pack = edited(&old, &options, |edit| {
            edit.remove(&name("c")).unwrap();
            (0..2).for_each(|_| edit.add(&new, &root, &root, true).unwrap());
            edit.remove(&name("d")).unwrap();
        });
        assert_eq!(listing(&pack).0, ["a", "b"]);
        assert_eq!([read(&pack, &name("a")), read(&pack, &name("b"))], [b"new", b"old"]);
    }
}

#[cfg(feature = "sqlar")]
#[test]
fn a_name_that_the_options_leave_out_overwrites_nothing_in_an_sqlite_archive() {
    let dir = Sandbox::new();
    ["old/a", "old/b", "new/a", "new/b"].into_iter().for_each(|path| dir.write(path, path));
    dir.run("pack old -o archive --format sqlar").ok();
    dir.run("add archive new --as . --overwrite --exclude b").ok();
    dir.run("get archive a").ok().prints("new/a");
    dir.run("get archive b").ok().prints("old/b");
}

#[test]
fn a_given_delta_on_a_file_of_the_updates_base_is_stored_as_it_came() {
    let (base, content) = (noise(1, 5000), noise(1, 6000));
    let old = || Files::of([("old", base.clone())]);
    for (depth, expected) in [(50, Encoding::ZstdDelta), (0, Encoding::Raw)] {
        let mut options = fast();
        options.depth = depth;
        options.base = Some(Arc::new(old()));
        let pack = edited(&old(), &options, |edit| add_delta(edit, "new", &base, &content)).with_base(Box::new(old()));
        assert_eq!(storage(&pack, "new").encoding, Some(expected));
        Files::of([("new", content.clone())]).assert_in(&pack, "", &[]);
    }
}

#[test]
fn one_edit_takes_thousands_of_additions_and_deltas() {
    let (one, version) = (Files::of([("file", noise(1, 100))]), |number: u64| format!("{number:040}").into_bytes());
    let pack = edited(&Files::of([("first", version(0))]), &fast(), |edit| {
        for number in 1..3000 {
            edit.add(&one, &name("file"), &name(format!("added/{number}")), false).unwrap();
            add_delta(edit, &format!("given/{number}"), &version(number - 1), &version(number));
        }
    });
    let added = (1..3000).map(|number| (format!("added/{number}"), noise(1, 100)));
    Files::of(added.chain((1..3000).map(|number| (format!("given/{number}"), version(number))))).assert_in(
        &pack,
        "",
        &[],
    );
}

#[test]
fn an_added_file_finds_its_old_version_among_new_look_alikes() {
    // Like translations: all share a half, and have the same name in their own directories.
    let version = |version: u64| {
        Files::of((0..40).map(|language| {
            let content = [noise(0, 4000), noise(100 + language, 4000), noise(1000 * version + language, 20)].concat();
            (format!("{language:02}/messages"), content)
        }))
    };
    let (versions, root) = ([version(1), version(2)], Name::root());
    let dir = Sandbox::new();
    let sizes = [0, 1].map(|number| {
        let mut edit = PackEdit::open_or_create(dir.path("p.dpk")).unwrap();
        edit.add(&versions[number], &root, &name(format!("v{number}")), false).unwrap();
        edit.commit(&PackOptions::default()).unwrap().pack_bytes
    });
    assert!(sizes[1] - sizes[0] < 40 * 150, "{sizes:?}");
}
