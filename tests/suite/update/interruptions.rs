//! The real process is killed, or runs out of room. Power cuts are simulated in the library's own tests.

use super::{STATE, prepare, rearranged, reset};
use crate::harness::{BINARY, Sandbox, edited, need, noise};

/// Files that are rewritten, renamed, swapped and removed. Each is made from content that the update destroys.
fn two_versions() -> Sandbox {
    let dir = Sandbox::new();
    let (image, a, b) = (noise(1, 200_000), noise(2, 3000), noise(3, 3000));
    for (name, content) in [("image", &image), ("a", &a), ("sub/b", &b), ("gone/file", &noise(4, 70_000))] {
        dir.write(format!("old/{name}"), content);
    }
    let new =
        [("image", rearranged(&image)), ("a", edited(1, &b)), ("sub/b", edited(2, &a)), ("moved", noise(4, 70_000))];
    new.into_iter().for_each(|(name, content)| dir.write(format!("new/{name}"), content));
    dir.run("pack new --base old -o update.dpk").ok();
    dir
}

/// Runs an update that gets `signal` as a thread makes its `nth` call of one of `calls`. Says whether that happened.
fn interrupt(dir: &Sandbox, update: &str, calls: &str, signal: &str, nth: usize) -> bool {
    let strace = format!("strace -f -o /dev/null -e trace={calls} -e inject={calls}:signal={signal}:when={nth}");
    let outcome = dir.program(&strace).arg(BINARY).args(update.split(' ')).finish();
    outcome.check(matches!(outcome.status.code(), None | Some(0)), "it should finish, or die of the signal");
    !outcome.status.success()
}

#[test]
fn after_a_kill_the_same_command_finishes() {
    if !need("strace") {
        return;
    }
    let dir = two_versions();
    let (staged, in_place) =
        ("update update.dpk -C dir --delete", "update update.dpk -C dir --delete --in-place --max-spill 300K");
    for (update, calls, step) in
        [(staged, "/^rename", 1), (staged, "fsync", 3), (in_place, "pwrite64", 3), (in_place, "unlinkat", 2)]
    {
        let kills = (1..).step_by(step).take_while(|&nth| {
            reset(&dir);
            let was_killed = interrupt(&dir, update, calls, "KILL", nth);
            dir.run(update).ok();
            dir.assert_same_tree("new", "dir");
            was_killed
        });
        assert!(kills.count() >= 3, "{calls}");
    }
}

#[test]
fn an_unfinished_update_is_recognised_and_a_different_one_refused() {
    if !need("strace") {
        return;
    }
    let dir = two_versions();
    reset(&dir);
    let update = "update update.dpk -C dir --delete --in-place --max-spill 100K";
    assert!(interrupt(&dir, update, "fdatasync", "KILL", 6));
    assert!(dir.read("dir/image") != dir.read("old/image") && dir.read("dir/image") != dir.read("new/image"));
    assert!(String::from_utf8(dir.read(format!("{STATE}/unfinished"))).unwrap().contains("update.dpk"));
    let before = dir.snapshot("dir");
    dir.run("update old -C dir").exits(2).says("a different update (from update.dpk) is unfinished");
    dir.run(&format!("{update} --dry-run")).ok().says("dry run of an unfinished update").shows("rewrite  image");
    assert_eq!(dir.snapshot("dir"), before);

    // The journal goes with the directory, and is followed even without --in-place.
    dir.copy("dir", "copy");
    dir.run("update update.dpk -C copy --delete").ok().says("finished an interrupted update");
    dir.assert_same_tree("new", "copy");
    dir.program(&format!("rm -r {STATE}")).ok();
    dir.run(update).exits(2).says("image differs");
    dir.run("update old -C dir --delete").ok();
    dir.assert_same_tree("old", "dir");
}

#[test]
fn on_a_full_disk_nothing_is_lost_and_with_room_the_same_command_finishes() {
    let dir = two_versions();
    let Some(_disk) = dir.small_disk("dir", 1 << 20) else { return };
    for (mode, steps) in [("", [0, 8, 100]), ("--in-place", [0, 16, 60])] {
        for free_kib in steps {
            reset(&dir);
            dir.shell(&format!("head -c 1M /dev/zero > dir/filler || truncate -s -{free_kib}K dir/filler")).ok();
            let (update, before) = (format!("update update.dpk -C dir {mode}"), dir.snapshot("dir"));
            dir.run(&update).exits(2).says("No space left on device");
            assert_eq!(dir.snapshot("dir"), before);
            dir.program("rm -r dir/filler").ok();
            dir.run(&format!("{update} --delete")).ok();
            dir.assert_same_tree("new", "dir");
        }
    }
}

#[test]
fn a_disk_that_fills_halfway_through_a_rewrite_leaves_an_update_to_finish() {
    let dir = Sandbox::new();
    // Filling a hole takes room although the file does not grow.
    let (head, tail) = (noise(5, 100_000), noise(6, 400_000));
    dir.write("old/image", &head);
    dir.program("truncate -s 500005 old/image").ok();
    dir.write("new/image", [b"front", &head[..], &tail].concat());
    let Some(_disk) = dir.small_disk("dir", 1 << 20) else { return };
    // The new bytes of any other delta would go into the journal, and fail there before the rewrite began.
    prepare(&dir, "--encodings zstd,pieces");
    dir.write("dir/filler", noise(7, 700_000));
    let update = "update update.dpk -C dir --in-place";
    dir.run(update).exits(2).says("No space left on device").says("the same command finishes it");
    dir.run(update).exits(2).says("dir/image: cannot write: No space left on device");
    dir.program("rm dir/filler").ok();
    dir.run(update).ok().says("finished an interrupted update");
    dir.assert_same_tree("new", "dir");
}

#[test]
fn a_file_that_cannot_grow_enough_is_not_begun() {
    let dir = Sandbox::new();
    dir.write("old/image", noise(8, 100_000));
    dir.write("new/image", [noise(9, 1_000_000), noise(8, 100_000)].concat());
    let Some(_disk) = dir.small_disk("dir", 1 << 20) else { return };
    prepare(&dir, "");
    dir.run("update update.dpk -C dir --in-place").exits(2).says("bytes of room").never_says("unfinished");
    dir.assert_same_tree("old", "dir");
}
