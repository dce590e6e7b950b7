//! `extract_tar`: chosen paths, packs that arrive as streams, and damage.

use std::io::{self, Cursor, Write};

use deltapack::{Entry, ErrorKind, ExtractOptions, ExtractReport, Name, Owner, Pack, Store, Tar};

use super::peers::{extract_with, extractors};
use crate::stores::memory::Memory;
use crate::stores::support::*;

/// The tar, the report, and the names that were left out.
fn export(store: &dyn Store, paths: &[&str]) -> (Vec<u8>, ExtractReport, Vec<String>) {
    let (mut options, mut bytes, (observer, heard)) = (ExtractOptions::default(), Vec::new(), recorder());
    (options.paths, options.observer) = (paths.iter().map(name).collect(), observer);
    let report = deltapack::extract_tar(store, &mut bytes, &options).unwrap();
    let heard = heard.lock().unwrap().clone();
    (bytes, report, heard)
}

fn piped(pack: &[u8]) -> Pack {
    Pack::from_reader(Cursor::new(pack.to_vec())).unwrap()
}

#[test]
fn the_same_tree_gives_the_same_tar_from_any_store_and_any_thread_count() {
    let tree = sample();
    let (pack, expected) = (Pack::from_source(pack_of(&tree, &fast())).unwrap(), tar_of(&tree));
    for threads in [1, 5] {
        let (mut options, mut bytes) = (ExtractOptions::default(), Vec::new());
        options.threads = threads;
        assert_eq!(deltapack::extract_tar(&pack, &mut bytes, &options).unwrap().files, 13);
        assert!(bytes == expected);
    }
}

#[test]
fn a_chosen_hard_link_brings_its_content() {
    let (tree, mut expected) = (sample(), sample());
    expected.0.retain(|path, _| ["data", "data/tool", "tool"].contains(&&*path.to_string()));
    let (stream, tar) = (piped(&pack_of(&tree, &fast())), Tar::from_reader(&tar_of(&tree)[..]).unwrap());
    for store in [&tar as &dyn Store, &stream] {
        let (bytes, ..) = export(store, &["tool", "data/tool"]);
        assert_same(&Tar::from_reader(&bytes[..]).unwrap(), &expected, Keeps::Everything, "");
    }
}

#[test]
fn a_missing_path_writes_nothing() {
    let (mut options, mut bytes) = (ExtractOptions::default(), Vec::new());
    options.paths = vec![name("a"), name("absent")];
    assert_fails(deltapack::extract_tar(&sample(), &mut bytes, &options), ErrorKind::NotFound, "absent");
    assert!(bytes.is_empty());
}

#[test]
fn a_pack_from_a_stream_gives_the_same_tree_with_the_times_of_its_directories() {
    let (tree, dir) = (sample(), Sandbox::new());
    let bytes = tar_of(&piped(&pack_of(&tree, &fast())));
    assert_same(&Tar::from_reader(&bytes[..]).unwrap(), &tree, Keeps::Everything, "our reader");
    for command in extractors() {
        assert_same(&extract_with(command, &bytes, &dir), &tree, Keeps::Everything, command);
    }
}

#[test]
fn an_update_pack_from_a_stream_takes_the_rest_from_its_base() {
    let (old, mut new, mut options) = (sample(), sample(), fast());
    new.file("data/text", [old.content(&name("data/text")), b"more"].concat());
    options.base = Some(std::sync::Arc::new(old.clone()));
    let update = pack_of(&new, &options);
    let bytes = tar_of(&piped(&update).with_base(Box::new(old)));
    assert_same(&Tar::from_reader(&bytes[..]).unwrap(), &new, Keeps::Everything, "");

    let mut bytes = Vec::new();
    let outcome = deltapack::extract_tar(&piped(&update), &mut bytes, &ExtractOptions::default());
    assert_fails(outcome, ErrorKind::MissingBase, "needs a base");
    assert_fails(Tar::from_reader(&bytes[..]), ErrorKind::Truncated, "");
}

#[test]
fn files_in_chunks_are_put_together_from_a_stream() {
    let mut content = vec![0; 66 << 20];
    (0..11).for_each(|number| content[number * (6 << 20)..][..5000].copy_from_slice(&noise(number as u64, 5000)));
    let mut tree = Memory::of([("one", &content)]);
    content[40 << 20] = 1;
    tree.file("two", &content);
    let pack = pack_of(&tree, &fast());
    let bytes = tar_of(&piped(&pack));
    assert!(bytes.len() < 300_000, "{}", bytes.len());
    let tar = Tar::from_reader(&bytes[..]).unwrap();
    assert!(tree.0.keys().all(|path| read(&tar, path) == tree.content(path)));

    let (bytes, report, _) = export(&piped(&pack[..pack.len() - 10]), &[]);
    assert!(report.damaged > 0 && report.files < 2, "{report:?}");
    assert_fails(Tar::from_reader(&bytes[..]), ErrorKind::Truncated, "");
}

#[test]
fn damage_costs_only_its_files_and_the_tar_does_not_look_complete() {
    let mut tree = Memory::of([("a", noise(1, 9000)), ("bad", noise(2, 9000)), ("c", noise(3, 9000))]);
    tree.link("link", "bad");
    let (mut pack, dir) = (pack_of(&tree, &fast()), Sandbox::new());
    let at = find(&pack, &noise(2, 9000)[..32]).unwrap();
    pack[at + 100] ^= 1;
    ["bad", "link"].iter().for_each(|path| tree.remove(&name(path)));
    for store in [Pack::from_source(pack.clone()).unwrap(), piped(&pack)] {
        let (bytes, report, heard) = export(&store, &[]);
        assert_eq!((report.files, report.damaged, heard), (2, 2, vec!["bad".to_owned(), "link".to_owned()]));
        assert_fails(Tar::from_reader(&bytes[..]), ErrorKind::Truncated, "ends early");
        for command in extractors() {
            let out = extract_with(&format!("! {command}"), &bytes, &dir);
            assert_same(&out, &tree, Keeps::Everything, command);
        }
    }
}

#[test]
fn a_file_of_another_size_than_listed_is_skipped_and_the_tar_is_whole() {
    let mut tree = Memory::of([("kept", "kept")]);
    for (path, listed, real) in [("grown", 3, 4), ("large", 9 << 20, 1), ("shrunk", 5, 4)] {
        tree.put(Entry::file(name(path), listed), vec![1; real]);
    }
    let (bytes, report, heard) = export(&tree, &[]);
    assert!(report.skipped == 3 && heard == ["grown", "large", "shrunk"], "{heard:?}");
    assert_eq!(listing(&Tar::from_reader(&bytes[..]).unwrap()).0, ["kept"]);
}

#[test]
fn a_program_without_an_owner_does_not_become_set_id_root() {
    let mut tree = Memory::default();
    for (path, owner) in [("known", Some(Owner { uid: 5, gid: 5 })), ("unknown", None)] {
        let mut entry = Entry::file(name(path), 0);
        (entry.mode, entry.owner) = (0o6755, owner);
        tree.put(entry, "");
    }
    let tar = Tar::from_reader(&tar_of(&tree)[..]).unwrap();
    assert_eq!(tar.list(&Name::root()).unwrap().map(|entry| entry.unwrap().mode).collect::<Vec<_>>(), [0o6755, 0o755]);
}

#[test]
fn a_failed_write_keeps_its_cause() {
    struct Full;
    impl Write for Full {
        fn write(&mut self, _: &[u8]) -> io::Result<usize> {
            Err(io::ErrorKind::StorageFull.into())
        }
        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }
    for tree in [Memory::default(), sample()] {
        let error = deltapack::extract_tar(&tree, Full, &ExtractOptions::default()).unwrap_err();
        assert_eq!(error.io_error().map(io::Error::kind), Some(io::ErrorKind::StorageFull));
    }
}
