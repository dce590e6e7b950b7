//! The commands that change a pack.

use crate::harness::Sandbox;

/// `all/v1` to `all/v3`, and `p.dpk` with the first two.
fn with_two_versions() -> Sandbox {
    let dir = Sandbox::new();
    dir.versions("all", 1, 3);
    dir.run("pack all -o p.dpk --exclude v3").ok();
    dir
}

#[test]
fn add_then_repack_gives_the_bytes_of_a_fresh_pack() {
    let dir = with_two_versions();
    let before = dir.size("p.dpk");
    dir.run("add p.dpk all/v3 --as v3").ok().prints("");
    assert!(dir.size("p.dpk") < before + 4000);
    dir.run("diff p.dpk all --metadata").ok();
    dir.run("repack p.dpk").ok();
    dir.run("pack all -o fresh.dpk").ok();
    assert!(dir.read("p.dpk") == dir.read("fresh.dpk"));
}

#[test]
fn a_refused_change_leaves_the_pack_as_it_was() {
    let dir = with_two_versions();
    let before = dir.read("p.dpk");
    dir.run("add p.dpk all/v3 --as v2").exits(2).says("v2").says("--overwrite");
    dir.run("add p.dpk absent --as v3").exits(2).says("absent");
    dir.run("remove p.dpk v1 v9").exits(1).says("v9");
    assert!(dir.read("p.dpk") == before);
    dir.run("add p.dpk all/v3 --as v2 --overwrite").ok();
    dir.run("get p.dpk v2/README").ok().prints(dir.read("all/v3/README"));
}

#[test]
fn what_is_no_pack_is_not_replaced() {
    let dir = with_two_versions();
    dir.write("notes", "notes");
    dir.run("extract p.dpk --tar p.tar").ok();
    for file in ["notes", "p.tar"] {
        let before = dir.read(file);
        dir.run(&format!("add {file} all/v3 --as v3")).exits(2).says(file);
        dir.run(&format!("remove {file} v1")).exits(2).says(file);
        assert!(dir.read(file) == before);
    }
}

#[test]
fn remove_leaves_the_other_version_whole() {
    let dir = with_two_versions();
    dir.run("remove p.dpk v1").ok();
    dir.run("verify p.dpk").ok();
    dir.run("extract p.dpk -C out").ok();
    assert_eq!(dir.names("out"), ["v2"]);
    dir.assert_same_tree("all/v2", "out/v2");
}

#[test]
fn a_pack_on_a_pipe_can_be_added_and_merged() {
    let dir = with_two_versions();
    dir.run("add new.dpk - --as old").stdin(dir.read("p.dpk")).ok();
    dir.run("merge new.dpk - -o new.dpk").stdin(dir.read("p.dpk")).ok();
    for path in ["old/v2/README", "v2/README"] {
        dir.run("get new.dpk").arg(path).ok().prints(dir.read("all/v2/README"));
    }
}

#[test]
fn merge_joins_shards_and_reports_a_clash() {
    let dir = with_two_versions();
    dir.write("all/v2/README", "rewritten");
    dir.run("pack all -o q.dpk --exclude v1").ok();
    dir.run("merge p.dpk q.dpk -o merged.dpk").ok().says("v2/README").never_says("v2/bin");
    dir.run("diff merged.dpk all").ok();
    dir.run("pack all -o fresh.dpk").ok();
    let objects = |pack: &str| dir.run("info --json").arg(pack).ok().json()[0]["objects"].as_u64().unwrap();
    assert_eq!(objects("merged.dpk"), objects("fresh.dpk"));
}

#[test]
fn processes_that_add_at_once_lose_nothing() {
    let dir = with_two_versions();
    let writers: Vec<_> = (0..6).map(|number| dir.run(&format!("add p.dpk all/v3 --as w{number}")).spawn()).collect();
    writers.into_iter().for_each(|writer| drop(writer.finish().exits(0)));
    dir.run("verify p.dpk").ok().shows("80 files");
}
