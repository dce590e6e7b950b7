//! `update --in-place`

use std::os::unix::fs::MetadataExt;

use super::{STATE, inode, peak_spill, prepare, rearranged, reset, written};
use crate::harness::{Sandbox, edited, noise};

#[test]
fn a_file_keeps_its_inode_and_the_spill_its_limit_in_every_encoding() {
    let dir = Sandbox::new();
    let old = noise(1, 600_000);
    dir.write("old/image", &old);
    dir.write("new/image", rearranged(&old));
    for encoding in ["pieces", "zstd-delta", "bsdiff", "raw"] {
        prepare(&dir, &format!("--encodings {encoding}"));
        let before = inode(&dir, "dir/image");
        let outcome = dir.run("update update.dpk -C dir --in-place --max-spill 100K").ok().says("1 rewritten in place");
        dir.assert_same_tree("new", "dir");
        assert_eq!(inode(&dir, "dir/image"), before);
        assert!(peak_spill(&outcome) <= 102_400, "{encoding}");
    }
}

#[test]
fn ranges_that_do_not_move_are_not_written() {
    let dir = Sandbox::new();
    let old = noise(2, 2_000_000);
    dir.write("old/image", &old);
    dir.write("new/image", [&old[..700_000], &noise(3, 5000), &old[705_000..], b"appended"].concat());
    prepare(&dir, "");
    dir.run("pack new -o full.dpk").ok();
    for store in ["update.dpk", "full.dpk", "new"] {
        reset(&dir);
        let outcome = dir.run(&format!("update {store} -C dir --in-place")).ok();
        dir.assert_same_tree("new", "dir");
        assert!(written(&outcome) < 16_000, "{}", outcome.stderr);
    }
}

#[test]
fn files_grow_shrink_empty_and_repeat_themselves() {
    let dir = Sandbox::new();
    type Change = fn(&[u8]) -> Vec<u8>;
    let changes: [Change; 6] = [
        |old| [b"in front", old].concat(),
        |old| old[1..].to_vec(),
        |old| old[90_000..].to_vec(),
        |old| [&old[50_000..], old, old].concat(),
        |_| Vec::new(),
        |_| noise(99, 150_000),
    ];
    for (seed, change) in (0..).zip(changes) {
        dir.write(format!("old/{seed}"), noise(seed, 100_000));
        dir.write(format!("new/{seed}"), change(&noise(seed, 100_000)));
    }
    prepare(&dir, "");
    dir.run("update update.dpk -C dir --in-place").ok().says("1 replaced, 5 rewritten in place");
    dir.assert_same_tree("new", "dir");
}

#[test]
fn a_file_that_changes_and_gets_another_name_is_rewritten_only_if_the_old_name_goes() {
    let dir = Sandbox::new();
    let old = noise(4, 300_000);
    dir.write("old/1.0/disk.img", &old);
    dir.write("new/2.0/disk.img", rearranged(&old));
    prepare(&dir, "");
    dir.run("update update.dpk -C dir --in-place").ok().never_says("rewritten");
    dir.assert_same_tree("old/1.0", "dir/1.0");
    dir.assert_same_tree("new/2.0", "dir/2.0");
    reset(&dir);
    let before = inode(&dir, "dir/1.0/disk.img");
    dir.run("update update.dpk -C dir --in-place --delete").ok().says("1 rewritten in place");
    dir.assert_same_tree("new", "dir");
    assert_eq!(inode(&dir, "dir/2.0/disk.img"), before);
}

#[test]
fn what_a_file_takes_from_another_that_is_rewritten_must_fit_the_spill() {
    let dir = Sandbox::new();
    let shared = noise(5, 300_000);
    dir.write("old/a", &shared);
    dir.write("old/b", noise(6, 300_000));
    dir.write("new/a", edited(1, &shared));
    dir.write("new/b", edited(2, &shared));
    prepare(&dir, "");
    dir.run("update update.dpk -C dir --in-place --max-spill 200K").exits(2).says("needs a larger spill");
    dir.assert_same_tree("old", "dir");
    let outcome = dir.run("update update.dpk -C dir --in-place --max-spill 400K").ok().says("2 rewritten in place");
    assert!(peak_spill(&outcome) <= 409_600);
    dir.assert_same_tree("new", "dir");
}

#[test]
fn holes_stay_holes() {
    let dir = Sandbox::new();
    dir.write("data", noise(7, 100_000));
    dir.shell("mkdir old new; cp data old/image; cat - data > new/image <<< shifted").ok();
    dir.shell("truncate -s 3M old/image new/image; cat data | tee -a old/image >> new/image").ok();
    prepare(&dir, "");
    let before = dir.metadata("dir/image").blocks();
    dir.run("update update.dpk -C dir --in-place").ok();
    dir.assert_same_tree("new", "dir");
    assert!(dir.metadata("dir/image").blocks() <= before + 64);
}

#[test]
fn a_program_that_is_running_is_replaced_instead() {
    let dir = Sandbox::new();
    dir.shell("mkdir old; cp \"$BASH\" old/shell; cp -a old new; echo >> new/shell; cp -a old dir").ok();
    let _running = dir.program("dir/shell -c read").piped_stdin().spawn();
    dir.run("update new -C dir --in-place").ok().says("it is a program that is running");
    dir.assert_same_tree("new", "dir");
}

#[test]
fn a_file_in_chunks_is_rearranged_where_there_is_no_room_for_a_copy() {
    let dir = Sandbox::new();
    let old = noise(8, 68 << 20);
    dir.write("old/image", &old);
    dir.write("new/image", rearranged(&old));
    // Without the right to mount, all but the lack of room is still tested.
    let disk = dir.small_disk("dir", 72 << 20);
    prepare(&dir, "");
    assert!(dir.size("update.dpk") < 50_000, "{} bytes", dir.size("update.dpk"));
    if disk.is_some() {
        dir.run("update update.dpk -C dir").exits(2).says("dir/image").says("No space left on device");
        assert!(!dir.exists(STATE));
    }
    let outcome = dir.run("update update.dpk -C dir --in-place --max-spill 3M").ok();
    assert!(peak_spill(&outcome) <= 3_150_000);
    dir.program("cmp new/image dir/image").ok();
}
