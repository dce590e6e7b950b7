//! How a mount begins and ends.

use super::*;

fn small_pack() -> Sandbox {
    let dir = Sandbox::new();
    dir.write("tree/file", "words");
    dir.run("pack tree -o p.dpk").ok();
    dir.mkdir("mnt");
    dir
}

#[test]
fn a_signal_unmounts_it_even_while_it_is_in_use() {
    if !can_mount() {
        return;
    }
    let dir = small_pack();
    for signal in [Signal::INT, Signal::TERM, Signal::HUP] {
        let mount = Mounted::new(&dir, "p.dpk");
        let _in_use = std::fs::File::open(dir.path("mnt/file")).unwrap();
        mount.end(Some(signal)).exits(0).says("mounted on mnt").prints("");
        assert!(!is_mounted(&dir) && dir.names("mnt").is_empty());
    }
}

#[test]
fn the_command_ends_when_another_program_unmounts() {
    if !can_mount() {
        return;
    }
    let dir = small_pack();
    let mount = Mounted::new(&dir, "p.dpk --quiet");
    dir.program("fusermount3 -u -z mnt").ok();
    mount.end(None).exits(0).says_nothing();
}

#[test]
fn it_keeps_showing_the_pack_that_it_opened() {
    if !can_mount() {
        return;
    }
    let dir = small_pack();
    let _mount = Mounted::new(&dir, "p.dpk");
    dir.write("tree/file", "other words");
    dir.run("pack tree -o p.dpk").ok();
    assert_eq!(dir.read("mnt/file"), b"words");
}

#[test]
fn a_place_that_cannot_be_mounted_on_is_explained() {
    let dir = small_pack();
    dir.run("mount p.dpk absent").exits(2).says("absent: cannot mount here: No such file");
    dir.run("mount p.dpk tree/file").exits(2).says("not a directory");
    dir.run("mount tree/file mnt").exits(2).says("not a pack");
    if can_mount() {
        Mounted::new(&dir, "p.dpk").end(Some(Signal::KILL));
        let again = dir.run("mount p.dpk mnt").finish();
        dir.program("fusermount3 -u -z mnt").ok();
        again.exits(2).says("fusermount3 -u");
    }
}

#[test]
fn without_fuse_the_message_says_what_to_install() {
    let dir = small_pack();
    // The command gets mounts of its own, in which /dev is empty.
    let without_devices = |script: &str| {
        dir.program("unshare --map-root-user --mount sh -c").arg(format!("mount -t tmpfs none /dev && {script}"))
    };
    if !need("unshare") || !without_devices("true").finish().status.success() {
        return skip("a mount namespace is not permitted");
    }
    without_devices("deltapack mount p.dpk mnt").exits(2).says("no /dev/fuse").says("install the fuse3 package");
}

#[test]
fn a_second_mount_on_one_directory_is_refused() {
    if !can_mount() || crate::harness::IS_PORTABLE {
        return;
    }
    let dir = small_pack();
    let _mount = Mounted::new(&dir, "p.dpk");
    dir.run("mount p.dpk mnt").exits(2).says("another program has a mount on it");
    assert_eq!(dir.read("mnt/file"), b"words");
}
