//! Packing what cannot be read or does not hold still, and being stopped.

use std::io::Write;
use std::os::unix::process::ExitStatusExt;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::process::Signal;

use super::tar_of_tiny_files;
use crate::harness::{Sandbox, is_root, need, noise, text};

#[test]
fn sockets_fifos_and_devices_are_named_and_never_opened() {
    let dir = Sandbox::new();
    dir.write("tree/plain", "plain");
    // Opening this one would wait for ever.
    dir.fifo("tree/fifo");
    let _socket = std::os::unix::net::UnixListener::bind(dir.path("tree/socket")).unwrap();
    let has_device = is_root() && dir.program("mknod tree/null c 1 3").finish().status.success();
    let run = dir.run("pack tree -o p.dpk -q").exits(3).says("fifo: it is a FIFO").says("socket: it is a socket");
    run.check(!has_device || run.stderr.contains("null: it is a device"), "the device should be named");
    dir.run("list p.dpk").ok().prints("plain\n");
}

#[test]
fn what_may_not_be_read_is_named_and_the_rest_packed() {
    let dir = Sandbox::new();
    for name in ["tree/closed/inside", "tree/locked", "tree/open"] {
        dir.write(name, name);
    }
    dir.chmod("tree/closed", 0);
    dir.chmod("tree/locked", 0);
    dir.run_unprivileged("pack tree -o p.dpk")
        .exits(3)
        .says("closed: ")
        .says("locked: ")
        .says("Permission denied")
        .says("2 skipped");
    dir.run("verify p.dpk").ok();
    dir.run("list p.dpk").ok().shows("open\n").never_says("locked").never_says("inside");
    dir.run_unprivileged("verify tree").exits(3).says("locked: ");
}

/// strace makes the calls on one file give what they would if it had just been deleted or cut.
#[test]
fn a_file_that_vanishes_or_shrinks_after_the_listing_is_named() {
    if !need("strace") {
        return;
    }
    let dir = Sandbox::new();
    dir.write("tree/victim", text(1, 5000));
    dir.write("tree/witness", text(2, 5000));
    for fault in ["-P victim -e inject=openat,openat2:error=ENOENT", "-P tree/victim -e inject=read,pread64:retval=0"] {
        let run = dir.program(&format!("strace -f -o calls {fault} deltapack pack tree -o p.dpk")).exits(3);
        run.says("skipped: tree: victim: ");
        dir.run("verify p.dpk").ok();
        dir.run("list p.dpk").ok().prints("witness\n");
    }
}

#[test]
fn a_file_that_keeps_changing_is_packed_as_it_once_was_or_named() {
    let dir = Sandbox::new();
    dir.versions("tree", 1, 2);
    let (whole, is_done) = (text(7, 400_000), AtomicBool::new(false));
    let runs = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Ordering::Relaxed) {
                let mut log = std::fs::File::create(dir.path("tree/log")).unwrap();
                for part in whole.chunks(40_000) {
                    log.write_all(part).unwrap();
                    std::thread::sleep(std::time::Duration::from_micros(500));
                }
                std::fs::remove_file(dir.path("tree/log")).unwrap();
            }
        });
        let runs = scope
            .spawn(|| [0, 1, 2, 3, 4, 5].map(|round| dir.run(&format!("pack tree -o {round}.dpk")).finish()))
            .join();
        is_done.store(true, Ordering::Relaxed);
        runs.unwrap()
    });
    for (round, run) in runs.into_iter().enumerate() {
        let log = dir.run(&format!("get {round}.dpk log")).finish();
        log.check(whole.starts_with(&log.stdout), "the log should be as it once was");
        if !run.status.success() {
            run.exits(3).says("log: ");
        }
        dir.run(&format!("verify {round}.dpk")).ok();
        dir.run(&format!("get {round}.dpk v2/README")).ok().prints(dir.read("tree/v2/README"));
    }
}

#[test]
fn a_full_disk_leaves_the_earlier_pack_and_nothing_else() {
    let dir = Sandbox::new();
    let Some(_disk) = dir.small_disk("disk", 256 << 10) else { return };
    dir.write("small/a", "a");
    dir.write("large/b", noise(1, 400_000));
    for format in ["pack", "sqlar"] {
        dir.run(&format!("pack small -o disk/p --format {format}")).ok();
        let earlier = dir.read("disk/p");
        for line in [
            "pack large -o disk/p",
            "pack large -o disk/new",
            "add disk/p large --as b",
            "merge disk/p large -o disk/p",
        ] {
            let run = dir.run(line).exits(2);
            run.check(
                run.stderr.contains("No space left") || run.stderr.contains("is full"),
                "the cause should be named",
            );
            assert!(dir.names("disk") == ["p"] && dir.read("disk/p") == earlier, "{line}");
        }
    }
}

#[test]
fn a_limit_on_file_size_is_an_error_and_not_a_crash() {
    let dir = Sandbox::new();
    dir.write("tree/a", noise(1, 100_000));
    dir.shell("ulimit -f 16; deltapack pack tree -o p.dpk").exits(2).says("File too large");
    assert_eq!(dir.names("."), ["tree"]);
}

/// Past a pipe's buffer, so that the command has begun by the time that half of it is written.
fn long_input() -> Vec<u8> {
    tar_of_tiny_files(1000)
}

#[test]
fn a_signal_ends_a_writer_and_leaves_the_earlier_pack() {
    let dir = Sandbox::new();
    dir.write("tree/a", "a");
    dir.run("pack tree -o out/../p.dpk").exits(2).says("out/../p.dpk");
    dir.run("pack tree -o p.dpk").ok();
    let (earlier, input) = (dir.read("p.dpk"), long_input());
    for line in ["pack - -o p.dpk", "add p.dpk - --as new", "merge p.dpk - -o p.dpk"] {
        for signal in [Signal::INT, Signal::TERM, Signal::HUP, Signal::KILL] {
            // A test run in the background would hand down that these are ignored.
            let mut writer = dir.program("env --default-signal deltapack").args(line.split(' ')).piped_stdin().spawn();
            let mut stdin = writer.child().stdin.take().unwrap();
            stdin.write_all(&input[..input.len() / 2]).unwrap();
            writer.signal(signal);
            let run = writer.finish().says_nothing();
            run.check(run.status.signal() == Some(signal.as_raw()), "it should die of the signal");
            assert!(dir.read("p.dpk") == earlier);
            // Nothing can tidy up after SIGKILL where temporary files need names.
            assert!(signal == Signal::KILL || dir.names(".") == ["p.dpk", "tree"]);
            dir.shell("rm -f .deltapack-*").ok();
        }
    }
}

#[test]
fn a_signal_removes_a_temporary_file_that_has_a_name() {
    let (dir, input) = (Sandbox::new(), long_input());
    let Some(_disk) = dir.folding_disk("disk") else { return };
    let temporary_files = || dir.names("disk").iter().filter(|name| name.starts_with(".deltapack")).count();
    for signal in [Signal::INT, Signal::TERM, Signal::HUP] {
        let mut writer = dir.program("env --default-signal deltapack pack - -o disk/p.dpk").piped_stdin().spawn();
        let mut stdin = writer.child().stdin.take().unwrap();
        stdin.write_all(&input[..input.len() / 2]).unwrap();
        assert_eq!(temporary_files(), 1);
        writer.signal(signal);
        writer.finish().says_nothing();
        assert!(temporary_files() == 0 && !dir.exists("disk/p.dpk"));
    }
}

#[test]
fn under_nohup_a_hangup_is_ignored() {
    let (dir, input) = (Sandbox::new(), long_input());
    let mut writer = dir.program("nohup deltapack pack - -o p.dpk").piped_stdin().spawn();
    let (first, second) = input.split_at(input.len() / 2);
    writer.child().stdin.as_ref().unwrap().write_all(first).unwrap();
    writer.signal(Signal::HUP);
    writer.child().stdin.as_ref().unwrap().write_all(second).unwrap();
    writer.finish().exits(0).says("1,000 files");
}

#[test]
fn a_low_limit_on_open_files_is_raised() {
    let dir = Sandbox::new();
    dir.write("tree/a", "a");
    dir.run("pack tree -o p.dpk").ok();
    dir.shell(&format!("ulimit -S -n 32; deltapack merge {} -o all.dpk", "p.dpk ".repeat(60))).ok();
    dir.run("list all.dpk").ok().prints("a\n");
}
