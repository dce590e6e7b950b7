//! `pack --base`, and reading an update pack.

use super::prepare;
use crate::harness::{Sandbox, edited, noise};

/// `old` and `new` share 300 kB of noise, under the same names and others. About 2 kB are new.
fn two_versions() -> Sandbox {
    let dir = Sandbox::new();
    let names = [
        ("same", "same"),
        ("was-called", "renamed"),
        ("here/moved", "there/deep/moved"),
        ("edited", "edited"),
        ("tool-1", "tool-2"),
    ];
    for (seed, (old, new)) in (0..).zip(names) {
        let content = noise(seed, 60_000);
        dir.write(format!("old/{old}"), &content);
        dir.write(format!("new/{new}"), if seed < 3 { content } else { edited(seed, &content) });
    }
    dir.write("new/added", noise(9, 2000));
    prepare(&dir, "");
    dir
}

#[test]
fn content_that_the_base_has_is_only_referred_to_whatever_its_name_and_whatever_the_store() {
    let dir = two_versions();
    dir.shell("deltapack pack old -o old.dpk; deltapack extract old --tar old.tar").ok();
    for base in ["old", "old.dpk", "old.tar"] {
        dir.run(&format!("pack new --base {base} -o update.dpk")).ok();
        let info = deltapack::Pack::open(dir.path("update.dpk")).unwrap().info().unwrap();
        assert_eq!((info.external_objects, info.external_bytes), (3, 180_000));
        assert!(dir.size("update.dpk") < 4000, "{} bytes against {base}", dir.size("update.dpk"));
        for reader_base in ["old", "old.dpk"] {
            dir.run(&format!("extract update.dpk --base {reader_base} -C out --overwrite")).ok();
            dir.assert_same_tree("new", "out");
        }
    }
}

#[test]
fn without_its_base_an_update_pack_is_listed_described_and_checked_as_far_as_it_can_be() {
    let dir = two_versions();
    dir.run("list update.dpk").ok().prints(dir.run("list new").ok().stdout);
    dir.run("info update.dpk").ok().shows("base");
    dir.run("verify update.dpk").ok().shows("5 files cannot be checked without --base");
    dir.run("verify update.dpk --base old").ok().never_says("--base");
    dir.run("get update.dpk added").ok().prints(dir.read("new/added"));
    for (name, base) in [("renamed", "was-called"), ("tool-2", "tool-1")] {
        let id = deltapack::ObjectId::of(&dir.read(format!("old/{base}"))).to_string();
        dir.run(&format!("get update.dpk {name}")).exits(2).says(base).says(&id).says("--base").prints("");
        dir.run(&format!("get update.dpk {name} --base old")).ok().prints(dir.read(format!("new/{name}")));
    }
    let mut damaged = dir.read("update.dpk");
    *damaged.last_mut().unwrap() ^= 1;
    dir.write("damaged.dpk", damaged);
    dir.run("verify damaged.dpk").exits(1).says("damaged");
}

#[test]
fn the_wrong_base_is_named_and_gives_no_wrong_byte() {
    let dir = two_versions();
    dir.shell("printf XY | dd of=old/tool-1 conv=notrunc; rm old/same").ok();
    dir.run("get update.dpk tool-2 --base old").exits(2).says("tool-1: is not the version").prints("");
    dir.run("get update.dpk same --base old").exits(2).says("same: is missing from the base").prints("");
    dir.run("get update.dpk edited --base old").ok().prints(dir.read("new/edited"));
    dir.run("verify update.dpk --base old").exits(2).says("that this update pack needs").never_says("damaged");
    dir.run("repack update.dpk --base old -o whole.dpk").exits(2);
    assert!(!dir.exists("whole.dpk"));
}

#[test]
fn repacked_with_its_base_an_update_pack_stands_alone() {
    let dir = two_versions();
    dir.run("repack update.dpk -o whole.dpk").exits(2).says("--base");
    dir.run("repack update.dpk --base old -o whole.dpk").ok();
    dir.run("pack new -o fresh.dpk").ok();
    assert!(dir.read("whole.dpk") == dir.read("fresh.dpk"));
    dir.run("extract whole.dpk -C out").ok();
    dir.assert_same_tree("new", "out");
}

#[test]
fn updates_form_chains_that_apply_only_in_order() {
    let dir = Sandbox::new();
    dir.versions("all", 1, 4);
    dir.run("pack all/v1 -o 1.dpk").ok();
    for version in 2..=4 {
        dir.run(&format!("pack all/v{version} --base all/v{} -o {version}.dpk", version - 1)).ok();
        assert!(dir.size(format!("{version}.dpk")) < dir.size("1.dpk") / 20);
    }
    dir.run("extract 4.dpk --base 1.dpk --base 2.dpk --base 3.dpk -C out").ok();
    dir.assert_same_tree("all/v4", "out");
    dir.run("pack all/v4 --base 1.dpk --base 2.dpk --base 3.dpk -o again.dpk").ok();
    assert!(dir.read("again.dpk") == dir.read("4.dpk"));

    for version in 1..=4 {
        if version == 2 {
            dir.run("update 3.dpk -C dir").exits(2).says("bin/tool differs");
        }
        dir.run(&format!("update {version}.dpk -C dir")).ok();
        dir.assert_same_tree(format!("all/v{version}"), "dir");
    }
}

#[test]
fn an_update_pack_between_unlike_trees_works_too_and_is_the_same_for_any_number_of_threads() {
    let dir = Sandbox::new();
    dir.random_tree("old", 5);
    dir.random_tree("new", 6);
    dir.random_tree("new/below", 5);
    prepare(&dir, "--threads 1");
    dir.run("pack new --base old --threads 8 -o other.dpk").ok();
    assert!(dir.read("other.dpk") == dir.read("update.dpk"));
    dir.run("update update.dpk -C dir --delete").ok();
    dir.assert_same_tree("new", "dir");
}
