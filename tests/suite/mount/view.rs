//! What programs see.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::{DirEntryExt, FileExt, MetadataExt};
use std::path::PathBuf;

use deltapack::{Mount, MountOptions};
use rustix::fs::{Access, access, getxattr};
use rustix::io::Errno;

use super::*;
use crate::harness::{edited, is_root, noise, text};

/// Each name's metadata, found by a lookup and not by a listing.
fn stat_all<T>(dir: &Sandbox, root: &str, field: fn(&fs::Metadata) -> T) -> BTreeMap<PathBuf, T> {
    let names = dir.snapshot("tree").into_keys().chain([PathBuf::new()]);
    names.map(|name| (name.clone(), field(&dir.metadata(Path::new(root).join(name))))).collect()
}

#[test]
fn a_mounted_pack_is_the_tree_that_was_packed() {
    if !can_mount() {
        return;
    }
    for seed in 0..3 {
        let dir = Sandbox::new();
        dir.random_tree("tree", seed);
        dir.write("tree/old", "");
        dir.set_mtime("tree/old", -1, 5);
        dir.run("pack tree -o p.dpk").ok();
        let mount = Mounted::new(&dir, "p.dpk");
        dir.assert_same_tree("tree", "mnt");
        mount.stop().exits(0).never_says("deltapack:");
    }
}

#[test]
fn every_kind_of_store_mounts() {
    if !can_mount() {
        return;
    }
    let dir = Sandbox::new();
    dir.random_tree("tree", 3);
    dir.run("pack tree -o p.dpk").ok();
    dir.run("extract p.dpk --tar p.tar").ok();
    dir.copy("tree", "old");
    dir.write("old/extra", "x");
    dir.run("pack tree --base old -o update.dpk").ok();
    for store in ["tree", "p.tar", "update.dpk --base old", "-"] {
        let _mount = Mounted::by(&dir, dir.run(&format!("mount {store} mnt")).stdin(dir.read("p.dpk")));
        dir.assert_same_tree("tree", "mnt");
    }

    let (name, _) = dir
        .snapshot("tree")
        .into_iter()
        .find(|(name, _)| {
            dir.metadata(Path::new("tree").join(name)).is_file() && dir.size(Path::new("tree").join(name)) > 100
        })
        .unwrap();
    let mount = Mounted::new(&dir, "update.dpk");
    assert!(is_eio(&read(&dir, name)));
    mount.stop().says("without --base").says("needs a base that holds");
}

#[test]
fn inode_numbers_and_link_counts_do_not_depend_on_how_a_name_is_reached() {
    if !can_mount() {
        return;
    }
    let dir = Sandbox::new();
    many_files().for_each(|(name, content)| dir.write(format!("tree/{name}"), content));
    for name in ["tree/b/later", "tree/b/deep.txt", "tree/z"] {
        dir.hard_link(name, "tree/a/deep/0007");
    }
    dir.mkdir("tree/c/empty");
    dir.run("pack --fast tree -o p.dpk").ok();

    let mount = Mounted::new(&dir, "p.dpk");
    let inodes = stat_all(&dir, "mnt", MetadataExt::ino);
    let links = ["", "a", "c", "c/empty", "z", "a/deep/0007", "a/deep/0008"]
        .map(|name| dir.metadata(format!("mnt/{name}")).nlink());
    assert_eq!(links, [6, 3, 4, 2, 4, 4, 1]);
    assert_eq!(inodes.values().collect::<std::collections::HashSet<_>>().len(), inodes.len() - 3);
    assert!(!dir.exists("mnt/b/absent") && !dir.exists("mnt/absent") && !dir.exists("mnt/a/deep/1000"));
    mount.stop().exits(0);

    let _mount = Mounted::new(&dir, "p.dpk --threads 1");
    for entry in fs::read_dir(dir.path("mnt/b")).unwrap().map(Result::unwrap) {
        assert_eq!(entry.ino(), inodes[&Path::new("b").join(entry.file_name())]);
    }
    dir.assert_same_tree("tree", "mnt");
    assert_eq!(stat_all(&dir, "mnt", MetadataExt::ino), inodes);
}

#[test]
fn programs_run_from_it_and_nothing_can_be_changed() {
    if !can_mount() {
        return;
    }
    let dir = Sandbox::new();
    dir.mkdir("tree");
    dir.shell("cp \"$(command -v bash)\" tree/bash; ln -s bash tree/sh").ok();
    dir.write("tree/script", "#!/bin/sh\necho script\n");
    dir.chmod("tree/script", 0o755);
    dir.write("tree/plain", "#!/bin/sh\n");
    let has_xattrs = dir.set_xattr("tree/plain", "user.note", b"four");
    dir.run("pack --fast tree -o p.dpk").ok();
    let _mount = Mounted::new(&dir, "p.dpk");
    dir.shell("cd mnt; ./sh -c 'echo binary'; ./script; df . > /dev/null").ok().prints("binary\nscript\n");
    dir.shell("mnt/plain").exits(126);

    let plain = dir.path("mnt/plain");
    let allowed = [Access::READ_OK, Access::WRITE_OK, Access::EXEC_OK].map(|what| access(&plain, what));
    assert_eq!(allowed, [Ok(()), Err(Errno::ROFS), Err(Errno::ACCESS)]);
    for change in [fs::write(&plain, ""), fs::remove_file(&plain), fs::create_dir(dir.path("mnt/new"))] {
        assert_eq!(change.unwrap_err().kind(), ErrorKind::ReadOnlyFilesystem);
    }
    assert_eq!(getxattr(&plain, "user.other", &mut [0; 9][..]), Err(Errno::NODATA));
    if has_xattrs {
        assert_eq!(getxattr(&plain, "user.note", &mut [0; 3][..]), Err(Errno::RANGE));
    }
}

#[test]
fn twelve_readers_at_once_get_the_right_bytes() {
    if !can_mount() {
        return;
    }
    let dir = Sandbox::new();
    let mut files = vec![("large/0".to_owned(), noise(1, 1_500_000))];
    (1..12).for_each(|n| files.push((format!("large/{n}"), edited(n, &files[n as usize - 1].1))));
    (0..120).for_each(|n| files.push((format!("small/{n}"), edited(n, &text(n % 10, 9000)))));
    files.iter().for_each(|(name, content)| dir.write(format!("tree/{name}"), content));
    dir.run("pack --fast tree -o p.dpk").ok();
    let mount = Mounted::new(&dir, "p.dpk --threads 12");
    std::thread::scope(|scope| {
        for seed in 0..12 {
            let (dir, mut files) = (&dir, files.iter().collect::<Vec<_>>());
            scope.spawn(move || {
                let mut rng = fastrand::Rng::with_seed(seed);
                rng.shuffle(&mut files);
                for (name, content) in files {
                    let (start, mut part) = (rng.usize(..content.len() - 5000), [0; 5000]);
                    File::open(dir.path("mnt").join(name)).unwrap().read_exact_at(&mut part, start as u64).unwrap();
                    assert!(part == content[start..start + 5000] && read(dir, name).unwrap() == *content, "{name}");
                }
            });
        }
    });
    mount.stop().exits(0);
}

#[test]
fn after_a_listing_a_small_file_costs_one_request_and_then_none() {
    if !can_mount() {
        return;
    }
    let dir = Sandbox::new();
    (0..500).for_each(|number| dir.write(format!("tree/{}/{number}", number % 5), text(number, 5000)));
    dir.run("pack --fast tree -o p.dpk").ok();
    let mut mount = Mounted::new(&dir, "p.dpk");
    let counters = format!("/proc/{}/io", mount.process.as_mut().unwrap().child().id());
    // Each request is answered by one write, and nothing else is written.
    let answers = || {
        fs::read_to_string(&counters).ok()?.lines().find_map(|line| line.strip_prefix("syscw: ")?.parse::<u64>().ok())
    };
    let Some(before) = answers() else { return skip("the kernel does not count system calls") };
    dir.shell("find mnt -type f -size +0 | xargs cat > /dev/null").ok();
    let between = answers().unwrap();
    assert!(between - before < 500 + 80, "{} requests", between - before);
    dir.shell("find mnt -type f -size +0 | xargs cat > /dev/null").ok();
    assert!(answers().unwrap() - between < 80);
}

#[test]
fn other_users_are_let_in_on_request_and_then_held_to_the_modes() {
    if !can_mount() {
        return;
    }
    if !is_root() {
        return skip("it takes root to act as another user");
    }
    let dir = Sandbox::new();
    for (name, mode) in [("tree/open", 0o644), ("tree/shut", 0o600)] {
        dir.write(name, "words");
        dir.chmod(name, mode);
    }
    dir.run("pack tree -o p.dpk").ok();
    for (option, codes) in [("", [1, 1]), ("--allow-other", [0, 1])] {
        let _mount = Mounted::new(&dir, &format!("p.dpk {option}"));
        for (name, code) in ["mnt/open", "mnt/shut"].into_iter().zip(codes) {
            let mut cat = dir.program("cat").arg(name);
            cat.command.uid(65_534).gid(65_534);
            cat.exits(code);
        }
    }
}

#[test]
fn the_library_mounts_until_the_mount_is_dropped() {
    if !can_mount() {
        return;
    }
    let dir = Sandbox::new();
    dir.write("tree/file", "words");
    dir.mkdir("mnt");
    dir.run("pack tree -o p.dpk").ok();
    let mount = Mount::new(deltapack::open(dir.path("p.dpk")).unwrap(), dir.path("mnt"), &MountOptions::default());
    dir.program("cat mnt/file").ok().prints("words");
    drop(mount.unwrap());
    assert!(!is_mounted(&dir));

    let stream = deltapack::Pack::from_reader(File::open(dir.path("p.dpk")).unwrap()).unwrap();
    let refusal = Mount::new(Box::new(stream), dir.path("mnt"), &MountOptions::default()).unwrap_err();
    assert!(refusal.to_string().contains("a stream cannot be mounted"));
}

#[test]
fn a_name_that_is_too_long_for_the_kernel_does_not_spoil_its_listing() {
    if !can_mount() || !need("tar") {
        return;
    }
    let dir = Sandbox::new();
    ["a", "b", "c"].into_iter().for_each(|name| dir.write(name, name));
    let (longest, too_long) = ("a".repeat(1024), "b".repeat(1025));
    dir.program(&format!("tar -cf p.tar --transform s/a/{longest}/;s/b/{too_long}/ a b c")).ok();
    dir.run("pack p.tar -o p.dpk").ok();
    let mount = Mounted::new(&dir, "p.dpk");
    assert_eq!(dir.names("mnt"), [&longest, "c"]);
    assert_eq!(read(&dir, longest).unwrap(), b"a");
    mount.stop().exits(3).says("too long for a mount");
}
