//! Tars that repeat names, climb out, end early or lie.

use std::io::{Read, Seek, SeekFrom, Write};

use deltapack::{ErrorKind, Kind, Name, ObjectId, Store, Tar};
use tar::EntryType;

use crate::stores::memory::Memory;
use crate::stores::support::*;

/// A member as another program writes it, with no check of its name. `text` is its data or its target.
fn member(kind: EntryType, path: &str, text: &str) -> Vec<u8> {
    let is_link = matches!(kind, EntryType::Link | EntryType::Symlink);
    let (target, data) = if is_link { (text, "") } else { ("", text) };
    let mut bytes = [header(kind, path, target, data.len() as u64), data.into()].concat();
    bytes.resize(bytes.len().next_multiple_of(512), 0);
    bytes
}

fn header(kind: EntryType, path: &str, target: &str, size: u64) -> Vec<u8> {
    let mut header = tar::Header::new_ustar();
    header.as_old_mut().name[..path.len()].copy_from_slice(path.as_bytes());
    header.as_old_mut().linkname[..target.len()].copy_from_slice(target.as_bytes());
    header.set_entry_type(kind);
    header.set_mode(0o644);
    header.set_size(size);
    header.set_cksum();
    header.as_bytes().to_vec()
}

fn file(path: &str, content: &str) -> Vec<u8> {
    member(EntryType::Regular, path, content)
}

fn pax(records: &[&str]) -> Vec<u8> {
    let lines = records.iter().map(|record| format!("{:03} {record}\n", record.len() + 5));
    member(EntryType::XHeader, "pax", &lines.collect::<String>())
}

fn open(members: &[Vec<u8>]) -> deltapack::Result<Tar> {
    Tar::from_reader(&[members.concat(), vec![0; 1024]].concat()[..])
}

#[test]
fn the_later_of_two_members_wins_however_the_name_is_spelled() {
    let members =
        [file("a", "first"), file("/b", "first"), file("./a", "second"), file("b", "second"), file("c//d", "")];
    let expected = Memory::of([("a", "second"), ("b", "second"), ("c/d", "")]);
    assert_same(&open(&members).unwrap(), &expected, Keeps::Everything, "");
}

#[test]
fn a_hard_link_keeps_the_content_that_its_target_had() {
    let link = |path, target| member(EntryType::Link, path, target);
    let tar = open(&[file("z", "old"), link("b", "./z"), link("a", "b"), file("z", "new"), link("z", "z")]).unwrap();
    let mut expected = Memory::of([("a", "old"), ("z", "new")]);
    expected.link("b", "a");
    assert_same(&tar, &expected, Keeps::Everything, "");
}

#[test]
fn members_that_climb_out_or_are_no_files_are_refused_by_name() {
    let tar = open(&[
        file("../outside", "x"),
        pax(&["path=in/../../long"]),
        file("harmless", "x"),
        member(EntryType::Char, "device", ""),
        member(EntryType::Fifo, "fifo", ""),
        member(EntryType::Link, "hard", "../../etc/passwd"),
        member(EntryType::Link, "lost", "absent"),
        member(EntryType::Symlink, "soft", "/etc"),
        file("soft/passwd", "x"),
        file("kept", "kept"),
    ])
    .unwrap();
    let (names, problems) = listing(&tar);
    assert_eq!(names, ["kept", "soft"]);
    let expected = ["../outside: ", "in/../../long: ", "device: ", "fifo: ", "hard: ", "lost: ", "soft/passwd: "];
    assert_eq!(problems.len(), expected.len(), "{problems:?}");
    assert!(problems.iter().zip(expected).all(|(problem, start)| problem.starts_with(start)), "{problems:?}");
}

#[test]
fn a_name_that_spells_another_magic_is_still_a_tar() {
    let path = tempfile::NamedTempFile::new().unwrap();
    for leaf in ["SQLite format 3", "BZh91AY&SY"] {
        std::fs::write(&path, [file(leaf, "x"), vec![0; 1024]].concat()).unwrap();
        assert_eq!(listing(&*deltapack::open(&path).unwrap()).0, [leaf]);
    }
}

#[test]
fn an_empty_tar_is_an_empty_store() {
    assert_eq!(listing(&open(&[]).unwrap()), (Vec::new(), Vec::new()));
}

#[test]
fn a_second_tar_behind_the_end_is_not_dropped_in_silence() {
    let (names, problems) = listing(&open(&[file("a", "1"), vec![0; 1024], file("b", "2")]).unwrap());
    assert!(names == ["a"] && problems[0].contains("a second tar"), "{problems:?}");
}

#[test]
fn a_huge_sparse_file_is_read_without_being_expanded() {
    let records = ["GNU.sparse.size=1099511627776", "GNU.sparse.map=549755813888,4"];
    let tar = open(&[pax(&records), file("disk", "data")]).unwrap();
    let (mut content, mut found) = (tar.get(&name("disk")).unwrap(), [1; 8]);
    content.seek(SeekFrom::Start((1 << 39) - 2)).unwrap();
    content.read_exact(&mut found).unwrap();
    assert_eq!((&found, content.seek(SeekFrom::End(0)).unwrap()), (b"\0\0data\0\0", 1 << 40));
}

#[test]
fn headers_that_lie_are_refused_at_once() {
    let sparse = |map: &str| [pax(&["GNU.sparse.size=100", &format!("GNU.sparse.map={map}")]), file("f", "data")];
    for map in ["98,4", "10,2,11,2", "0,3", "0", "18446744073709551615,4"] {
        assert_fails(open(&sparse(map)), ErrorKind::Damaged, "f: damaged");
    }
    let lines = pax(&["GNU.sparse.major=1", "GNU.sparse.realsize=9"]);
    assert_fails(open(&[lines, file("f", "99999999999999\n")]), ErrorKind::Damaged, "sparse map");
    assert_fails(open(&[header(EntryType::XHeader, "x", "", 1 << 40)]), ErrorKind::Damaged, "8 MiB");
    assert_fails(open(&[header(EntryType::GNULongName, "x", "", 1 << 32)]), ErrorKind::Damaged, "8 MiB");
    assert_fails(open(&[header(EntryType::Regular, "f", "", 1 << 60)]), ErrorKind::Truncated, "f: truncated");
    assert_fails(open(&[pax(&["size=18446744073709551615"]), file("f", "")]), ErrorKind::Truncated, "f: truncated");
    assert_fails(open(&[file("a", ""), pax(&["path=b"])]), ErrorKind::Damaged, "no member");
    assert_fails(open(&[file("a", ""), vec![0; 512], file("b", "")]), ErrorKind::Damaged, "block of zeros");
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn compressed_streams_may_follow_each_other() {
    let bytes = [file("a", "1"), file("b", "2"), vec![0; 1024]].concat();
    for compress in [gzip, |bytes: &[u8]| zstd::encode_all(bytes, 1).unwrap()] {
        let joined = [compress(&bytes[..700]), compress(&bytes[700..]), vec![0; 99]].concat();
        assert_eq!(listing(&Tar::from_reader(&joined[..]).unwrap()).0, ["a", "b"]);
    }
}

#[test]
fn a_tar_that_is_cut_short_is_reported_wherever_the_cut_is() {
    let plain = [file("a", "1"), pax(&["mtime=1.5"]), file("b", &"x".repeat(600)), vec![0; 1024]].concat();
    let path = tempfile::NamedTempFile::new().unwrap();
    for len in (512..plain.len() - 512).step_by(64) {
        std::fs::write(&path, &plain[..len]).unwrap();
        assert_fails(Tar::open(&path), ErrorKind::Truncated, "");
        assert_fails(Tar::from_reader(&plain[..len]), ErrorKind::Truncated, "");
    }
    for compressed in [gzip(&plain), zstd::encode_all(&plain[..], 1).unwrap()] {
        (4..compressed.len())
            .for_each(|len| assert_fails(Tar::from_reader(&compressed[..len]), ErrorKind::Truncated, ""));
    }
}

#[test]
fn a_wrong_gzip_checksum_is_damage() {
    let mut bytes = gzip(&[file("a", "1"), vec![0; 200_000]].concat());
    let at = bytes.len() - 6;
    bytes[at] ^= 1;
    assert_fails(Tar::from_reader(&bytes[..]), ErrorKind::Damaged, "decompressed");
}

#[test]
fn any_changed_byte_gives_a_store_or_an_error() {
    let records =
        ["GNU.sparse.major=1", "GNU.sparse.realsize=900", "mtime=-1.5", "LIBARCHIVE.xattr.user.a=eA", "uid=7"];
    let data = format!("{:\0<512}data", "2\n10\n2\n800\n2\n");
    let whole = [pax(&records), file("f", &data), member(EntryType::Link, "g", "f"), vec![0; 1024]].concat();
    let read_all = |bytes: &[u8]| -> deltapack::Result<usize> {
        let tar = Tar::from_reader(bytes)?;
        let files = tar.list(&Name::root())?.flatten().filter(|entry| entry.kind == Kind::File);
        files
            .map(|entry| Ok(ObjectId::of_reader(tar.get(&entry.name)?)?))
            .collect::<deltapack::Result<Vec<_>>>()
            .map(|ids| ids.len())
    };
    assert_eq!(read_all(&whole).unwrap(), 1);
    for at in 0..whole.len() - 1024 {
        let mut bytes = whole.clone();
        bytes[at] = if bytes[at] == b'9' { 0 } else { b'9' };
        let (outcome, is_summed) =
            (read_all(&bytes), [0, 2, 5].contains(&(at / 512)) && !(148..156).contains(&(at % 512)));
        assert!(outcome.is_err() || !is_summed, "byte {at} of a header");
    }
}
