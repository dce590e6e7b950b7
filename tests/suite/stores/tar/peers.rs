//! Against GNU tar and bsdtar.

use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use deltapack::{Directory, Entry, Owner, Store, Tar, Timestamp};

use crate::stores::memory::Memory;
use crate::stores::support::*;

const GNU_EXTRACT: &str = "tar --xattrs -xpf";
const BSD_EXTRACT: &str = "bsdtar --xattrs -xpf";

/// Extracts `bytes` with a tar program, into `dir`/out.
pub(super) fn extract_with(command: &str, bytes: &[u8], dir: &Sandbox) -> Directory {
    dir.write("in.tar", bytes);
    sh(dir, &format!("rm -rf out; mkdir out; {command} in.tar -C out"));
    Directory::open(dir.path("out")).unwrap()
}

pub(super) fn extractors() -> impl Iterator<Item = &'static str> {
    [("tar", GNU_EXTRACT), ("bsdtar", BSD_EXTRACT)].into_iter().filter(|(program, _)| need(program)).map(|pair| pair.1)
}

/// Files with holes at the start, at the end, everywhere, and in more places than a header has room for.
fn sparse_tree(dir: &Path) -> Directory {
    std::fs::create_dir(dir).unwrap();
    let many: Vec<u64> = (0..60).map(|number| number * 32_768).collect();
    let long = "n".repeat(130);
    for (leaf, starts) in [("front", &[0][..]), ("back", &[(2 << 20) - 100]), ("none", &[]), (&long, &many)] {
        let file = File::create(dir.join(leaf)).unwrap();
        file.set_len(2 << 20).unwrap();
        starts.iter().for_each(|&start| file.write_all_at(&noise(start, 100), start).unwrap());
    }
    Directory::open(dir).unwrap()
}

#[test]
fn both_extract_all_that_we_write() {
    let (tree, dir) = (sample(), Sandbox::new());
    for command in extractors() {
        assert_same(&extract_with(command, &tar_of(&tree), &dir), &tree, Keeps::Everything, command);
    }
}

#[test]
fn both_read_long_names_that_are_not_text_and_large_owners() {
    let (mut tree, dir) = (Memory::default(), Sandbox::new());
    let mut entry = Entry::file(name([0xff; 200]), 1);
    (entry.owner, entry.mtime) = (Some(Owner { uid: 3_000_000, gid: 7 }), Timestamp { seconds: 1 << 33, nanos: 0 });
    tree.put(entry.clone(), "x");
    let bytes = tar_of(&tree);
    assert_eq!(Tar::from_reader(&bytes[..]).unwrap().entry(&entry.name).unwrap(), entry);
    for program in ["tar", "bsdtar"].into_iter().filter(|program| need(program)) {
        assert_eq!(read(&extract_with(&format!("{program} --no-same-owner -xf"), &bytes, &dir), &entry.name), b"x");
        assert!(sh(&dir, &format!("{program} -tvf in.tar")).contains("3000000"), "{program}");
    }
}

#[test]
fn we_read_all_that_both_write() {
    let (tree, dir) = (sample(), Sandbox::new());
    write_tree(&tree, &dir.path("tree"));
    for (programs, command) in [
        (&["tar"][..], "tar --format=posix --xattrs -cf - ."),
        (&["tar", "gzip"], "tar --format=posix --xattrs -czf - ."),
        (&["tar", "zstd"], "tar --format=posix --xattrs -cf - . | zstd"),
        (&["bsdtar"], "bsdtar --format=pax --options hdrcharset=BINARY -cf - ."),
        (&["bsdtar"], "bsdtar --format=pax --options hdrcharset=BINARY -czf - . | cat"),
        (&["bsdtar"], "bsdtar --format=pax --options hdrcharset=BINARY --zstd -cf - . | cat"),
    ] {
        if programs.iter().all(|program| need(program)) {
            sh(&dir, &format!("cd tree; {command} > ../made"));
            assert_same(&*deltapack::open(dir.path("made")).unwrap(), &tree, Keeps::Everything, command);
        }
    }
}

#[test]
fn we_read_the_older_formats() {
    let (mut tree, dir) = (sample(), Sandbox::new());
    let check = |tree: &Memory, program: &str, format: &str| {
        if need(program) {
            write_tree(tree, &dir.path("tree"));
            sh(&dir, &format!("{program} --format={format} -cf made -C tree .; rm -rf tree"));
            assert_same(&Tar::open(dir.path("made")).unwrap(), tree, Keeps::Basics, format);
        }
    };
    check(&tree, "tar", "gnu");
    tree.0.retain(|path, node| path.as_bytes().len() < 90 && node.0.target.len() < 90 && node.0.mtime.seconds >= 0);
    check(&tree, "tar", "v7");
    tree.file(format!("{0}/{0}/file", "p".repeat(70)), "in the prefix field");
    check(&tree, "tar", "ustar");
    check(&tree, "bsdtar", "gnutar");
}

#[test]
fn we_read_every_kind_of_sparse_member() {
    let dir = Sandbox::new();
    let tree = sparse_tree(&dir.path("tree"));
    for (program, options, keeps) in [
        ("tar", "-S --format=gnu", Keeps::Basics),
        ("tar", "-S --format=oldgnu", Keeps::Basics),
        ("tar", "-S --format=posix --sparse-version=0.0", Keeps::Everything),
        ("tar", "-S --format=posix --sparse-version=0.1", Keeps::Everything),
        ("tar", "-S --format=posix --sparse-version=1.0", Keeps::Everything),
        ("bsdtar", "--format=pax", Keeps::Everything),
    ] {
        if need(program) {
            sh(&dir, &format!("{program} {options} -cf made -C tree ."));
            let bytes = std::fs::read(dir.path("made")).unwrap();
            assert!(bytes.len() < 1 << 20, "{options} made no sparse members");
            assert_same(&Tar::open(dir.path("made")).unwrap(), &tree, keeps, options);
            assert_same(&Tar::from_reader(&bytes[..]).unwrap(), &tree, keeps, options);
        }
    }
}

#[test]
fn both_restore_the_holes_that_we_write() {
    let dir = Sandbox::new();
    let tree = sparse_tree(&dir.path("tree"));
    let bytes = tar_of(&tree);
    assert!(bytes.len() < 300_000, "{}", bytes.len());
    assert_same(&Tar::from_reader(&bytes[..]).unwrap(), &tree, Keeps::Everything, "our reader");
    for command in extractors() {
        assert_same(&extract_with(command, &bytes, &dir), &tree, Keeps::Everything, command);
        assert!(std::fs::metadata(dir.path("out/front")).unwrap().blocks() < 200, "{command}");
    }
}
