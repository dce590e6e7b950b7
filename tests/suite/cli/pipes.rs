//! Packs through pipes and FIFOs, and readers that leave early.

use std::io::Write;

use super::{packed_versions, tar_of_tiny_files};
use crate::harness::{Sandbox, noise};

/// Ways to give the pack to a command as a stream.
const STREAMS: [&str; 4] = [
    "deltapack COMMAND - ARGUMENTS < p.dpk",
    "{ cat p.dpk || true; } | deltapack COMMAND - ARGUMENTS",
    "deltapack COMMAND <(cat p.dpk) ARGUMENTS",
    "rm -f fifo; mkfifo fifo; cat p.dpk > fifo & deltapack COMMAND fifo ARGUMENTS",
];

#[test]
fn every_reader_gives_from_a_stream_what_it_gives_from_a_file() {
    let dir = packed_versions();
    dir.random_tree("tree/random", 5);
    dir.run("pack tree -o p.dpk").ok();
    let id = deltapack::ObjectId::of(&dir.read("tree/v2/README"));
    for line in [
        "list ",
        "list v2 v1 --json",
        "get v3/bin/tool",
        "get v1/src/2.txt --range 5-99",
        &format!("get --hash {id}"),
        "info --json",
        "info v3/bin/tool",
        "verify --quiet",
        "diff tree --metadata",
        "index -o -",
        "repack -o - --fast -q",
        "merge -o - -q",
    ] {
        let (command, arguments) = line.split_once(' ').unwrap();
        let expected = dir.run(&format!("{command} p.dpk {arguments}")).ok().stdout;
        for stream in STREAMS {
            dir.shell(&stream.replace("COMMAND", command).replace("ARGUMENTS", arguments))
                .ok()
                .says_nothing()
                .prints(&expected);
        }
    }
    for (number, stream) in STREAMS.iter().enumerate() {
        let extract =
            |arguments: String| dir.shell(&stream.replace("COMMAND", "extract").replace("ARGUMENTS", &arguments)).ok();
        extract(format!("-C out{number}"));
        dir.assert_same_tree("tree", format!("out{number}"));
        extract(format!("--tar {number}.tar"));
        dir.run(&format!("diff {number}.tar tree")).ok();
    }
}

#[test]
fn a_pack_can_be_written_to_a_pipe_or_a_fifo() {
    let dir = packed_versions();
    dir.shell("deltapack pack tree -o - --fast | cmp - p.dpk").ok().says("standard output: 30 files");
    dir.fifo("fifo");
    dir.shell("deltapack pack tree -o fifo --fast & cmp fifo p.dpk; wait $!; test -p fifo").ok();
}

#[test]
fn get_stops_reading_once_it_has_its_file() {
    let dir = Sandbox::new();
    (0..3).for_each(|number| dir.write(format!("tree/{number}"), noise(number, 300_000)));
    dir.run("pack tree -o p.dpk").ok();
    let is_first =
        |name: &&str| dir.run("info --json p.dpk").arg(name).ok().json()[0]["chains"][0]["links"][0]["offset"] == 0;
    let first = ["0", "1", "2"].into_iter().find(is_first).unwrap();
    // The rest never comes, and the pipe stays open until the command has ended.
    let mut get = dir.run("get - -o saved").arg(first).piped_stdin().spawn();
    let mut stdin = get.child().stdin.take().unwrap();
    let _ = stdin.write_all(&dir.read("p.dpk")[..310_000]);
    get.finish().exits(0).says_nothing();
    assert!(dir.read("saved") == dir.read(format!("tree/{first}")));
}

#[test]
fn a_pipe_that_ends_halfway_is_reported_as_truncated() {
    let dir = Sandbox::new();
    dir.write("tree/a", noise(1, 100_000));
    dir.run("pack tree -o p.dpk").ok();
    let pack = dir.read("p.dpk");
    for line in ["get - a", "extract - -C out", "verify -", "repack - -o q.dpk", "info - a"] {
        dir.run(line).stdin(&pack[..pack.len() / 2]).exits(1).says("standard input: ").says("truncated");
    }
    for line in ["list -", "info -", "index - -o p.idx"] {
        dir.run(line).stdin(&pack[..180]).exits(1).says("truncated");
    }
    assert!(dir.names("out").is_empty() && !dir.exists("q.dpk") && !dir.exists("p.idx"));
    dir.run("list -").stdin("").exits(2).says("it is empty");
}

/// Each output is several times a pipe's buffer.
#[test]
fn a_reader_that_leaves_ends_the_command_quietly() {
    let dir = Sandbox::new();
    dir.write("tree/large", noise(1, 500_000));
    dir.run("pack - -o many.dpk --fast").stdin(tar_of_tiny_files(10_000)).ok();
    dir.shell("deltapack list many.dpk | head -1").ok().says_nothing().prints("many/\n");
    for line in ["list many.dpk --json", "get tree large", "extract many.dpk --tar -", "pack tree -o -"] {
        dir.shell(&format!("deltapack {line} | head -c 1")).ok().says_nothing();
    }
    dir.shell("deltapack diff tree many.dpk | head -1").exits(1).says_nothing();
}

#[test]
fn a_pipe_that_does_not_block_loses_nothing() {
    let dir = Sandbox::new();
    dir.write("tree/large", noise(1, 2_000_000));
    let (mut reader, writer) = std::io::pipe().unwrap();
    rustix::fs::fcntl_setfl(&writer, rustix::fs::OFlags::NONBLOCK).unwrap();
    let mut get = dir.run("get tree large");
    get.command.stdout(writer);
    let (get, mut received) = (get.spawn(), Vec::new());
    std::io::copy(&mut reader, &mut received).unwrap();
    get.finish().exits(0);
    assert!(received == dir.read("tree/large"));
}
