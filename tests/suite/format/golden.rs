//! The packs in `fixtures/golden` pin the format: both readers must read them for ever.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use deltapack::{Effort, Encoding, ExtractOptions, ObjectId, Pack, Store, VerifyOptions, extract};

use super::samples::{forged, kinds, successor, versions};
use super::spec::{python, second_reader};
use super::tree::{Tree, list_all, listing};
use crate::harness::{Sandbox, checkout};

const PACKS: [&str; 10] = ["chunks", "classic", "empty", "forged", "kinds", "pages", "pieces", "raw", "update", "zstd"];
/// The pack whose files are the base of `update`.
const BASE: &str = "pieces";
/// Cases of `malformed.rs`, one for each sort of fault that a minimal reader can see.
const REFUSED: [&str; 10] = [
    "base-before-the-data",
    "bsdiff-seek",
    "chunked-id",
    "copy-behind-the-base",
    "data-length",
    "encoding-4",
    "entry-count-by-one",
    "name-climbs",
    "name-without-link",
    "wrong-id",
];

/// The directory of this version's packs. With `GOLDEN=write`, they are first made anew.
static DIR: LazyLock<PathBuf> = LazyLock::new(|| {
    let dir = checkout("fixtures/golden/v1");
    if std::env::var_os("GOLDEN").is_some_and(|word| word == "write") {
        write_all(&dir);
    }
    dir
});

fn make(name: &str) -> (Vec<u8>, Tree) {
    let mut tree = Tree::default();
    match name {
        "forged" => return forged(),
        "kinds" => tree = kinds(),
        "update" => tree = successor(&versions(2000)),
        "classic" | "pieces" | "raw" | "zstd" => tree = versions(2000),
        "pages" => {
            (0..200)
                .for_each(|number| tree.file(format!("f{number}"), (number % 150).to_string()).mtime.seconds = number);
            (0..900).for_each(|number| tree.directory(format!("{number}")).mode = 0o700);
        }
        "chunks" => {
            let mut content = b"ebb and flow\n".repeat(5_200_000);
            content[40_000_000] = b'!';
            tree.file("large", content);
        }
        _ => {}
    }
    let pack = tree.pack(|options| match name {
        "raw" => options.encodings = vec![Encoding::Raw],
        "classic" => options.encodings = vec![Encoding::Gzip, Encoding::Bsdiff],
        "zstd" => options.encodings = vec![Encoding::Zstd, Encoding::ZstdDelta],
        "pieces" => options.encodings = vec![Encoding::Zstd, Encoding::Pieces],
        "update" => options.base = Some(Arc::new(versions(2000))),
        "chunks" => options.effort = Effort::Fast,
        _ => {}
    });
    (pack, tree)
}

fn write_all(dir: &Path) {
    fs::create_dir_all(dir.join("refused")).unwrap();
    for name in PACKS {
        let (pack, tree) = make(name);
        fs::write(dir.join(format!("{name}.dpk")), pack).unwrap();
        // From the tree that went in, so that no reader has a say in what is expected of it.
        fs::write(dir.join(format!("{name}.list")), listing(&tree.entries())).unwrap();
    }
    for case in super::malformed::cases().into_iter().filter(|case| REFUSED.contains(&case.name)) {
        fs::write(dir.join(format!("refused/{}.dpk", case.name)), case.pack).unwrap();
    }
}

fn path(name: &str) -> PathBuf {
    DIR.join(format!("{name}.dpk"))
}

fn open(name: &str) -> Pack {
    Pack::open(path(name)).unwrap()
}

fn expected(name: &str) -> String {
    fs::read_to_string(DIR.join(format!("{name}.list"))).unwrap()
}

#[test]
fn the_library_reads_every_golden_pack() {
    for name in PACKS {
        let pack = open(name).with_base(Box::new(open(BASE)));
        let (report, entries) = (pack.verify(&VerifyOptions::default()).unwrap(), list_all(&pack).unwrap());
        assert!(report.damage.is_none() && report.unchecked_files == 0, "{name}: {report:?}");
        assert_eq!(listing(&entries), expected(name));
        for entry in entries.iter().filter(|entry| entry.kind.has_content()) {
            assert_eq!(ObjectId::of_reader(pack.get(&entry.name).unwrap()).ok(), entry.id, "{name}: {}", entry.name);
        }
    }
}

#[test]
fn the_second_reader_reads_every_golden_pack() {
    let (Some(python), dir) = (python(), Sandbox::new()) else { return };
    assert_eq!(extract(&open(BASE), dir.path("base"), &ExtractOptions::default()).unwrap().skipped, 0);
    for name in PACKS {
        second_reader(&dir, python).arg(path(name)).args(["list", "base"]).ok().prints(expected(name));
    }
    second_reader(&dir, python).arg(path("update")).arg("list").exits(1).says("the base lacks");
}

#[test]
fn both_readers_refuse_the_malformed_ones() {
    let (python, dir) = (python(), Sandbox::new());
    for pack in REFUSED.map(|name| path(&format!("refused/{name}"))) {
        dir.run("verify").arg(&pack).exits(1);
        if let Some(python) = python {
            second_reader(&dir, python).arg(&pack).arg("list").exits(1).never_says("Traceback");
        }
    }
}

#[test]
fn the_golden_packs_cover_the_format() {
    let info = |name| open(name).info().unwrap();
    let by_packer = PACKS.into_iter().filter(|name| *name != "forged");
    let encodings: BTreeSet<_> = by_packer.flat_map(|name| info(name).encodings).map(|used| used.encoding).collect();
    assert_eq!(Vec::from_iter(encodings), Encoding::ALL);
    let kinds = info("kinds");
    assert!([kinds.files, kinds.directories, kinds.symlinks, kinds.hard_links].iter().all(|&count| count > 0));
    assert!(info("chunks").chunked_objects == 1 && info("chunks").file_bytes > 64 << 20);
    assert!(info("pages").objects > 128 && info("pages").files + info("pages").directories > 1024);
    assert_eq!(info("update").external_objects, 2);
    let chain = open("update").chains(&super::tree::name("v3/notes")).unwrap().concat();
    assert!(!chain[0].base_files.is_empty());
    assert!(PACKS.iter().all(|name| open(name).size() < 20_000));
}
