//! `extract`, and what it finds in its way.

use std::os::unix::fs::{FileExt, MetadataExt};

use deltapack::ObjectId;

use super::{packed_versions, round_trip};
use crate::harness::{Sandbox, is_root, noise, skip};

#[test]
fn read_only_directories_get_their_contents_modes_and_mtimes() {
    let dir = Sandbox::new();
    dir.write("tree/a/b/file", "inside");
    for (path, mode) in [("tree/a/b/file", 0o444), ("tree/a/b", 0o555), ("tree/a", 0o555)] {
        dir.set_mtime(path, 1_000_000 + i64::from(mode), 5);
        dir.chmod(path, mode);
    }
    dir.run("pack tree -o p.dpk").ok();
    for line in ["extract p.dpk -C out", "extract p.dpk -C out --overwrite"] {
        dir.run_unprivileged(line).ok().says_nothing();
        dir.assert_same_tree("tree", "out");
    }
}

#[test]
fn paths_keep_their_full_names() {
    let dir = packed_versions();
    dir.run("extract p.dpk v2/src v1/README v2/src/1.txt -C deep/out").ok();
    assert!(dir.names("deep/out") == ["v1", "v2"] && dir.names("deep/out/v1") == ["README"]);
    dir.assert_same_tree("tree/v2/src", "deep/out/v2/src");
}

#[test]
fn existing_files_are_replaced_only_with_overwrite() {
    let dir = packed_versions();
    dir.write("out/v1/README", "mine");
    let run = dir.run("extract p.dpk -C out").exits(3).says("skipped: out: v1/README: it already exists");
    assert_eq!((run.stderr.lines().count(), dir.read("out/v1/README")), (1, b"mine".to_vec()));
    dir.assert_same_tree("tree/v2", "out/v2");
    dir.run("extract p.dpk -C out --overwrite").ok().says_nothing();
    dir.assert_same_tree("tree", "out");
}

#[test]
fn nothing_is_written_through_a_link_that_is_already_there() {
    let dir = packed_versions();
    dir.write("outside/file", "untouched");
    dir.write("outside/shared", "untouched");
    dir.symlink("out/v1", "../outside");
    dir.symlink("out/v2/README", dir.path("outside/file"));
    dir.symlink("out/v2/src", dir.path("outside"));
    dir.symlink("out/v3/README", "../../outside/new");
    dir.hard_link("out/v3/bin/tool", "outside/shared");
    let outside =
        || (dir.snapshot("outside"), dir.metadata("outside").mode(), dir.metadata("outside").modified().unwrap());
    let before = outside();
    for paths in ["v1/README", "v2/src/1.txt", ""] {
        dir.run(&format!("extract p.dpk -C out {paths}")).exits(3);
        assert_eq!(outside(), before);
    }
    dir.run("extract p.dpk -C out --overwrite").ok();
    assert_eq!(outside(), before);
    dir.assert_same_tree("tree", "out");
}

#[test]
fn owners_are_restored_only_when_asked_for() {
    if !is_root() {
        return skip("only root can give files away");
    }
    let dir = Sandbox::new();
    dir.random_tree("tree", 4);
    dir.program("chown -hR 1234:4321 tree").ok();
    dir.run("pack tree -o p.dpk").ok();
    dir.run("extract p.dpk -C theirs --same-owner").ok();
    dir.assert_same_tree("tree", "theirs");
    dir.run("extract p.dpk -C ours").ok();
    assert!(dir.snapshot("ours").values().all(|node| node.owner.0 == 0));
}

#[test]
fn a_full_disk_leaves_no_truncated_file() {
    let dir = Sandbox::new();
    let Some(_disk) = dir.small_disk("disk", 256 << 10) else { return };
    (0..4).for_each(|number| dir.write(format!("tree/{number}"), noise(number, 100_000)));
    dir.run("pack tree -o p.dpk").ok();
    dir.run("extract p.dpk -C disk/out").exits(2).says("No space left");
    let written = dir.names("disk/out");
    assert!(written.iter().all(|name| dir.read(format!("disk/out/{name}")) == dir.read(format!("tree/{name}"))));
    dir.shell("rm -r disk/out; head -c 200000 /dev/zero > disk/filler; echo earlier > disk/file").ok();
    for line in ["get p.dpk 0 -o disk/file", "get p.dpk 0 -o disk/new", "extract p.dpk --tar disk/file"] {
        dir.run(line).exits(2).says("No space left");
        assert!(dir.names("disk") == ["file", "filler"] && dir.read("disk/file") == b"earlier\n");
    }
}

#[test]
fn twins_never_overwrite_each_other_where_case_is_folded() {
    let dir = Sandbox::new();
    for name in ["Docs/a", "docs/b", "README", "readme", "empty", "other"] {
        dir.write(format!("tree/{name}"), name);
    }
    dir.mkdir("tree/EMPTY");
    dir.run("pack tree -o p.dpk").ok();
    let Some(_disk) = dir.folding_disk("disk") else { return };
    for (out, option) in [("disk/plain", ""), ("disk/forced", "--overwrite")] {
        let run = dir.run(&format!("extract p.dpk -C {out} {option}")).exits(3).says("docs: ").says("empty: ");
        let (kept, named) = if run.stderr.contains("readme: ") { ("README", "readme") } else { ("readme", "README") };
        run.says(&format!("{named}: "));
        assert_eq!(dir.read(format!("{out}/readme")), kept.as_bytes());
        assert!(dir.metadata(format!("{out}/empty")).is_dir() && dir.read(format!("{out}/other")) == b"other");
    }
}

#[test]
fn a_sparse_file_comes_back_sparse() {
    let dir = Sandbox::new();
    dir.mkdir("tree");
    let file = std::fs::File::create(dir.path("tree/sparse")).unwrap();
    file.set_len(16 << 20).unwrap();
    file.write_all_at(&noise(1, 4096), 8 << 20).unwrap();
    round_trip(&dir, "");
    assert!(dir.metadata("out/sparse").blocks() <= dir.metadata("tree/sparse").blocks() + 16);
}

#[test]
fn salvage_recovers_content_when_the_index_is_gone() {
    let dir = packed_versions();
    let index_len = dir.run("info p.dpk --json").ok().json()[0]["index_bytes"].as_u64().unwrap() as usize;
    let mut pack = dir.read("p.dpk");
    pack[16..index_len].fill(0);
    dir.write("p.dpk", pack);
    dir.run("extract p.dpk -C out").exits(1).says("damaged").says("--salvage");
    dir.run("extract p.dpk -C out --salvage").finish().says("recovered ");
    for (name, _) in dir.snapshot("tree").iter().filter(|(_, node)| !node.content.is_empty()) {
        let content = dir.read(dir.path("tree").join(name));
        assert!(dir.read(format!("out/{}", ObjectId::of(&content))) == content);
    }
}
