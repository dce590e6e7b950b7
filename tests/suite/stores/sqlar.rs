//! SQLite Archives: transactions, `sqlite3 -A` both ways, and databases made to mislead.
#![cfg(feature = "sqlar")]

use std::io::{self, Read};
use std::path::PathBuf;

use deltapack::{Entry, ErrorKind, Kind, MutableStore, Name, ObjectId, Sqlar, Store};
use rusqlite::Connection;

use super::memory::Memory;
use super::support::*;

const TABLE: &str = "CREATE TABLE sqlar(name TEXT PRIMARY KEY, mode INT, mtime INT, sz INT, data BLOB);";

fn archive_of(tree: &Memory) -> (Sandbox, PathBuf) {
    let dir = Sandbox::new();
    let path = dir.path("a.sqlar");
    write_sqlar(tree, &path);
    (dir, path)
}

fn database(sql: &str) -> (Sandbox, PathBuf) {
    let dir = Sandbox::new();
    let path = dir.path("a.sqlar");
    Connection::open(&path).unwrap().execute_batch(&format!("PRAGMA synchronous = OFF; {sql}")).unwrap();
    (dir, path)
}

fn put(store: &Sqlar, path: &str, content: &str) -> deltapack::Result<()> {
    store.put(&Entry::file(name(path), content.len() as u64), &mut content.as_bytes())
}

fn hash(store: &dyn Store, path: &str) -> deltapack::Result<ObjectId> {
    Ok(ObjectId::of_reader(store.get(&name(path))?)?)
}

#[test]
fn sqlite3_extracts_what_we_write() {
    if !need("sqlite3") {
        return;
    }
    // Some versions of sqlite3 cannot extract symlinks, not even their own. The next test compares those rows.
    let mut tree = sample();
    tree.0.retain(|_, node| node.0.kind != Kind::Symlink);
    let (dir, _) = archive_of(&tree);
    assert_eq!(sh(&dir, "sqlite3 a.sqlar 'PRAGMA integrity_check'"), "ok\n");
    sh(&dir, "mkdir out; cd out; sqlite3 ../a.sqlar -Ax");
    let out = deltapack::open(dir.path("out")).unwrap();
    assert_eq!(listing(&*out).0, tree.0.keys().map(Name::to_string).collect::<Vec<_>>());
    for (path, node) in &tree.0 {
        let (found, expected) = (out.entry(path).unwrap(), &node.0);
        assert_eq!((found.kind, found.mode), (expected.kind, expected.mode));
        assert!(found.kind != Kind::File || read(&*out, path) == node.1, "{path}");
    }
    assert_eq!(out.entry(&name("a/tool")).unwrap().mtime.seconds, 1_700_000_000);
}

#[test]
fn our_rows_are_those_that_sqlite3_writes() {
    if !need("sqlite3") {
        return;
    }
    let mut tree = Memory::of([("t/empty", ""), ("t/short", "short")]);
    tree.put(Entry::symlink(name("t/link"), "short"), "");
    let (dir, _) = archive_of(&tree);
    write_tree(&tree, &dir.path(""));
    sh(&dir, "sqlite3 b.sqlar -Ac t");
    let query = "'SELECT quote(name), mode, mtime, sz, quote(data) FROM sqlar ORDER BY name'";
    assert_eq!(sh(&dir, &format!("sqlite3 a.sqlar {query}")), sh(&dir, &format!("sqlite3 b.sqlar {query}")));
}

#[test]
fn we_read_and_change_what_sqlite3_writes() {
    if !need("sqlite3") {
        return;
    }
    let (mut tree, dir) = (sample(), Sandbox::new());
    write_tree(&tree, &dir.path("tree"));
    sh(&dir, "cd tree; sqlite3 ../a.sqlar -Ac .");
    let archive = Sqlar::open_writable(dir.path("a.sqlar")).unwrap();
    assert_same(&archive, &tree, Keeps::Basics, "as written");

    archive.remove(&name("data")).unwrap();
    put(&archive, "a.old", "new").unwrap();
    tree.remove(&name("data"));
    tree.file("a.old", "new");
    assert_same(&archive, &tree, Keeps::Basics, "changed");
    let rows = "SELECT name FROM sqlar WHERE name LIKE '%data%' OR name LIKE '%a.old'";
    assert_eq!(sh(&dir, &format!("sqlite3 a.sqlar \"{rows}\"")), "a.old\n");
}

#[test]
fn changes_show_together_on_commit_and_never_without() {
    let (dir, path) = archive_of(&Memory::of([("dir/old", "old")]));
    let (archive, reader) = (Sqlar::open_writable(&path).unwrap(), Sqlar::open(&path).unwrap());
    for commits in [false, true] {
        let mut transaction = archive.begin().unwrap();
        transaction.remove(&name("dir")).unwrap();
        transaction.put(&Entry::file(name("x/new"), 3), &mut &b"new"[..]).unwrap();
        assert!(transaction.contains(&name("x")).unwrap() && !transaction.contains(&name("dir/old")).unwrap());
        assert_eq!(listing(&reader).0, ["dir", "dir/old"]);
        if commits {
            transaction.commit().unwrap();
        }
    }
    assert_eq!(listing(&reader).0, ["x", "x/new"]);
    assert_eq!(sh(&dir, "ls -A"), "a.sqlar\n");
    assert_fails(reader.remove(&name("x")), ErrorKind::InvalidInput, "reading only");
}

#[test]
#[cfg(not(deltapack_portable))]
fn a_new_archive_has_no_name_until_it_is_committed() {
    let (dir, path) = archive_of(&Memory::of([("old", "old")]));
    let mut transaction = Sqlar::create(&path).unwrap();
    transaction.put(&Entry::file(name("new"), 3 << 20), &mut &noise(1, 3 << 20)[..]).unwrap();
    assert_eq!(sh(&dir, "ls -A"), "a.sqlar\n");
    drop(transaction);
    assert_eq!(listing(&Sqlar::open(&path).unwrap()).0, ["old"]);
}

#[test]
fn a_refused_change_leaves_the_transaction_usable() {
    let (_dir, path) = archive_of(&Memory::of([("file", "kept")]));
    let archive = Sqlar::open_writable(&path).unwrap();
    let mut transaction = archive.begin().unwrap();
    let mut put = |path, size, mut content: &[u8]| transaction.put(&Entry::file(name(path), size), &mut content);
    assert_fails(put("file", 5, b"four"), ErrorKind::Skipped, "5 bytes");
    assert_fails(put("file", 3, b"four"), ErrorKind::Skipped, "3 bytes");
    assert_fails(put("file/below", 1, b"x"), ErrorKind::Exists, "file is not a directory");
    assert_fails(put("huge", 1_000_000_000, b""), ErrorKind::InvalidInput, "holds at most");
    put("other", 1, b"x").unwrap();
    assert_fails(transaction.remove(&name("absent")), ErrorKind::NotFound, "absent");
    transaction.commit().unwrap();
    assert_same(&archive, &Memory::of([("file", "kept"), ("other", "x")]), Keeps::Basics, "");
}

#[test]
fn only_a_directory_keeps_what_is_below_its_name() {
    let (_dir, path) = archive_of(&Memory::of([("d/in", "1"), ("d.x", "2"), ("d0", "3"), ("e/in", "4")]));
    let archive = Sqlar::open_writable(&path).unwrap();
    put(&archive, "d", "file").unwrap();
    archive.put(&Entry::directory(name("e")), &mut io::empty()).unwrap();
    assert_eq!(listing(&archive), (["d", "d.x", "d0", "e", "e/in"].map(String::from).into(), Vec::new()));
}

#[test]
fn removing_drops_the_bytes_and_shrinks_the_file() {
    let secret = noise(7, 200_000);
    let (_dir, path) = archive_of(&Memory::of([("kept", &b"kept"[..]), ("secret", &secret)]));
    Sqlar::open_writable(&path).unwrap().remove(&name("secret")).unwrap();
    let bytes = std::fs::read(&path).unwrap();
    assert!(bytes.len() < 10_000, "{}", bytes.len());
    assert!(!bytes.windows(16).any(|window| window == &secret[..16] || window.starts_with(b"secret")));
}

#[test]
fn writers_at_once_lose_nothing() {
    let (_dir, path) = archive_of(&Memory::default());
    std::thread::scope(|scope| {
        for writer in 0..4 {
            let archive = Sqlar::open_writable(&path).unwrap();
            scope.spawn(move || (0..3).for_each(|number| put(&archive, &format!("{writer}-{number}"), "x").unwrap()));
        }
    });
    assert_eq!(listing(&Sqlar::open(&path).unwrap()).0.len(), 12);
}

/// Copies an archive and its journal in the middle of a change, as a crash would leave them.
fn interrupted() -> (Sandbox, PathBuf) {
    let (dir, path) = archive_of(&Memory::of([("old", noise(1, 50_000))]));
    let archive = Sqlar::open_writable(&path).unwrap();
    let mut transaction = archive.begin().unwrap();
    transaction.remove(&name("old")).unwrap();
    transaction.put(&Entry::file(name("new"), 3 << 20), &mut &noise(2, 3 << 20)[..]).unwrap();
    sh(&dir, "cp a.sqlar crashed; cp a.sqlar-journal crashed-journal");
    let crashed = dir.path("crashed");
    assert!(std::fs::metadata(&crashed).unwrap().len() > 200_000, "nothing was written yet");
    (dir, crashed)
}

#[test]
fn an_interrupted_change_is_undone_by_the_next_reader() {
    let (_dir, path) = interrupted();
    assert_same(&Sqlar::open(&path).unwrap(), &Memory::of([("old", noise(1, 50_000))]), Keeps::Basics, "");
}

#[test]
fn the_journal_of_a_replaced_archive_does_not_reach_the_new_one() {
    let ((_dir, path), tree) = (interrupted(), Memory::of([("fresh", noise(3, 90_000))]));
    write_sqlar(&tree, &path);
    assert_same(&Sqlar::open(&path).unwrap(), &tree, Keeps::Basics, "");
}

#[test]
fn an_archive_in_wal_mode_is_read_from_a_stream_and_leaves_no_file() {
    let (dir, _) =
        database(&format!("PRAGMA journal_mode = WAL; {TABLE} INSERT INTO sqlar VALUES ('f', 33188, 0, 2, 'hi')"));
    sh(&dir, "mkdir temp; mkfifo fifo");
    let mut options = deltapack::OpenOptions::default();
    options.temp_dir = Some(dir.path("temp"));
    std::thread::scope(|scope| {
        scope.spawn(|| sh(&dir, "cat a.sqlar > fifo"));
        assert_eq!(read(&*options.open(dir.path("fifo")).unwrap(), &name("f")), b"hi");
    });
    assert_eq!(sh(&dir, "ls -A temp"), "");
}

#[test]
fn rows_that_are_no_entries_are_named_and_the_rest_is_read() {
    let (_dir, path) = database(&format!(
        "{TABLE} INSERT INTO sqlar VALUES ('../out', 33188, 0, 1, 'x'), ('/deep//er/file', NULL, NULL, NULL, 'abc'),
            (NULL, 33188, 0, 1, 'x'), ('pipe', 4516, 0, 0, NULL), ('link', 41471, 0, -1, '/etc'),
            ('link/passwd', 33188, 0, 1, 'x'), ('lie', 33188, 0, 1000000000000, 'x'), ('number', 33188, 0, 1, 5)"
    ));
    let archive = Sqlar::open(&path).unwrap();
    let (names, problems) = listing(&archive);
    assert_eq!(names, ["deep", "deep/er", "deep/er/file", "link"]);
    assert_eq!(read(&archive, &name("deep/er/file")), b"abc");
    let expected = ["../out: the name climbs", "row 3 has no name", "lie: damaged", "link/passwd", "number", "pipe"];
    assert_eq!(problems.len(), expected.len(), "{problems:?}");
    assert!(problems.iter().zip(expected).all(|(problem, words)| problem.contains(words)), "{problems:?}");
}

#[test]
fn compressed_content_must_match_its_size_and_checksum() {
    let text = "text ".repeat(1000);
    let (_dir, path) = archive_of(&Memory::of(["long", "short", "cut", "sum", "fine"].map(|path| (path, &text))));
    let changes = "UPDATE sqlar SET sz = 100 WHERE name = 'long'; UPDATE sqlar SET sz = 6000 WHERE name = 'short';
        UPDATE sqlar SET data = substr(data, 1, 20) WHERE name = 'cut';
        UPDATE sqlar SET data = unhex(hex(substr(data, 1, length(data) - 4)) || '00000000') WHERE name = 'sum'";
    Connection::open(&path).unwrap().execute_batch(changes).unwrap();
    let archive = Sqlar::open(&path).unwrap();
    for path in ["long", "short", "cut", "sum"] {
        assert_fails(hash(&archive, path), ErrorKind::Damaged, &format!("a.sqlar: {path}: damaged"));
    }
    assert!(archive.get(&name("sum")).unwrap().read_exact(&mut [0; 5000]).is_err());
    assert_eq!(read(&archive, &name("fine")), text.as_bytes());
}

#[test]
fn nothing_in_the_schema_is_run() {
    let endless = "WITH RECURSIVE n(x) AS (SELECT 1 UNION ALL SELECT x + 1 FROM n) SELECT max(x) FROM n";
    let refused = [
        format!("CREATE VIEW sqlar AS SELECT ({endless}) name, 0 mode, 0 mtime, 0 sz, '' data"),
        TABLE.replace("data BLOB", "data AS (zeroblob(999999999))"),
        TABLE.replace(" PRIMARY KEY", ""),
        TABLE.replace(", sz INT", ""),
        TABLE.replace(';', " WITHOUT ROWID"),
    ];
    for sql in refused {
        assert_fails(Sqlar::open(&database(&sql).1), ErrorKind::Unsupported, "not a standard SQLite Archive");
    }
    assert_fails(Sqlar::open(&database("CREATE TABLE other(x)").1), ErrorKind::NotAPack, "no table sqlar");

    let (_dir, path) =
        database(&format!("{TABLE} CREATE TRIGGER t AFTER INSERT ON sqlar BEGIN DELETE FROM sqlar; END"));
    let archive = Sqlar::open_writable(&path).unwrap();
    put(&archive, "file", "stays").unwrap();
    assert_eq!(read(&archive, &name("file")), b"stays");
}

#[test]
fn a_damaged_database_gives_errors_and_no_panic() {
    let mut tree = Memory::default();
    (0..40).for_each(|number| tree.file(format!("dir/{number}"), format!("{number} ").repeat(900)));
    let (_dir, path) = archive_of(&tree);
    let (whole, mut rng, mut failures) = (std::fs::read(&path).unwrap(), fastrand::Rng::with_seed(1), 0);
    let read_all = || -> deltapack::Result<()> {
        let store = deltapack::open(&path)?;
        for entry in store.list(&Name::root())?.collect::<deltapack::Result<Vec<_>>>()? {
            if entry.kind == Kind::File {
                ObjectId::of_reader(store.get(&entry.name)?)?;
            }
        }
        Ok(())
    };
    for _ in 0..150 {
        let mut bytes = whole.clone();
        (0..4).for_each(|_| bytes[rng.usize(..whole.len())] ^= rng.u8(1..));
        std::fs::write(&path, bytes).unwrap();
        failures += usize::from(read_all().is_err());
    }
    assert!(failures > 50, "{failures}");
    std::fs::write(&path, &whole[..whole.len() / 2]).unwrap();
    assert_fails(read_all(), ErrorKind::Damaged, "a.sqlar");
}
