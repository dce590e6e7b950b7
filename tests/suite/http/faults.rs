//! Commands against servers that fail.

use super::sample;
use super::server::{Reply, Request, Server};
use crate::harness::noise;

#[test]
fn a_server_that_ignores_range_gives_the_right_bytes_from_one_download() {
    let (dir, pack) = sample();
    let server = Server::of(&pack, |file, _| Reply::whole(file));
    let url = server.url("/p.dpk");
    dir.run(&format!("get {url} v3/src/7.txt")).ok().says("ignores range").prints(dir.read("tree/v3/src/7.txt"));
    dir.run(&format!("extract {url} -C out")).ok().says("ignores range");
    dir.assert_same_tree("tree", "out");
    assert_eq!(server.requests().len(), 2);
}

#[test]
fn no_request_asks_for_more_than_one_range() {
    let (dir, pack) = sample();
    let server = Server::of(&pack, |file, request| match request.header("range").unwrap().contains(',') {
        true => Reply::status(416),
        false => Reply::correct(file, request),
    });
    dir.run(&format!("extract {} noise/1 noise/4 noise/7 v2 -C out", server.url("/p.dpk"))).ok();
    dir.assert_same_tree("tree/v2", "out/v2");
    assert!(server.requests().len() > 2 && dir.read("out/noise/4") == dir.read("tree/noise/4"));
}

#[test]
fn a_dropped_response_is_resumed_and_a_busy_server_waited_for() {
    let (dir, pack) = sample();
    let server = Server::of(&pack, |file, request| match request.number {
        0 => Reply::status(503).with("Retry-After", 1),
        2 => Reply::correct(file, request).cut(300_000),
        _ => Reply::correct(file, request),
    });
    let outcome = dir.run(&format!("extract {} -C out", server.url("/p.dpk"))).ok();
    outcome.says("503 Service Unavailable; trying again in 1.0 s").says("the connection closed");
    dir.assert_same_tree("tree", "out");
    assert_eq!((server.requests().len(), server.body_bytes()), (4, pack.len() + Reply::WORDS.len()));
}

#[test]
fn a_server_that_always_drops_or_stalls_is_given_up_on() {
    let (dir, pack) = sample();
    type Answer = fn(&[u8], &Request) -> Reply;
    let answers: [(Answer, &str, &str); 2] = [
        (|file, request| Reply::correct(file, request).cut(100), "--timeout=30", "connection closed"),
        (|file, request| Reply::correct(file, request).stall(100), "--timeout=200ms", "timed out"),
    ];
    for (answer, timeout, words) in answers {
        let server = Server::of(&pack, move |file, request| match request.range().start {
            0 => Reply::correct(file, request),
            _ => answer(file, request),
        });
        for command in ["get URL noise/3 -o out/file", "extract URL noise -C out"] {
            dir.mkdir("out/noise");
            let run = dir.run(&command.replace("URL", &server.url("/p.dpk"))).args(["--retries=1", timeout]);
            run.exits(2).says(words).says("gave up after 2 tries").never_says("damaged");
            assert!(dir.names("out") == ["noise"] && dir.names("out/noise").is_empty());
        }
    }
}

#[test]
fn a_pack_replaced_between_any_two_requests_is_reported() {
    let (dir, old) = sample();
    // The same names and sizes, so that only content and ids differ.
    (0..8).for_each(|number| dir.write(format!("tree/noise/{number}"), noise(200 + number, 100_000)));
    dir.run("pack --fast tree -o new.dpk").ok();
    for has_tags in [true, false] {
        for command in ["get URL noise/3", "extract URL noise -C out", "update URL noise -C out/noise", "verify URL"] {
            let new = dir.read("new.dpk");
            let server = Server::of(&old, move |old, request| {
                let reply = Reply::correct(if request.number == 0 { old } else { &new }, request);
                if has_tags { reply } else { reply.without("ETag") }
            });
            let run = dir.run(&command.replace("URL", &server.url("/p.dpk")));
            run.exits(2).says("replaced on the server").never_says("damaged").prints("");
            assert!(dir.names("out/noise").iter().all(|name| name.parse::<u8>().is_err()));
        }
    }
}

#[test]
fn what_is_not_a_whole_pack_is_called_by_its_name() {
    let (dir, pack) = sample();
    let server = Server::of(&pack, |file, request| match request.target.as_str() {
        "/login" => Reply::whole(b"<html>Please log in</html>"),
        "/half" => Reply::correct(&file[..file.len() / 2], request),
        _ => Reply::status(404),
    });
    dir.run("list").arg(server.url("/absent")).exits(2).says("/absent: the server answers 404 Not Found");
    dir.run("list").arg(server.url("/login")).exits(2).says("/login: not a pack");
    dir.run("verify").arg(server.url("/half")).exits(1).says("truncated");
    for number in 0..8 {
        let outcome = dir.run(&format!("get {} noise/{number}", server.url("/half"))).finish();
        match outcome.status.success() {
            true => outcome.prints(dir.read(format!("tree/noise/{number}"))),
            false => outcome.exits(1).says("truncated").prints(""),
        };
    }
}
