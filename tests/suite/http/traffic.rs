//! What each command asks of a server, mostly by nginx's own log.

use std::sync::{Arc, Condvar, Mutex};
use std::time::Duration;

use super::nginx::{Hit, Nginx};
use super::sample;
use super::server::{Reply, Server};
use crate::harness::{Sandbox, edited, noise, text};

fn bytes(hits: &[Hit]) -> u64 {
    hits.iter().map(|hit| hit.body_bytes).sum()
}

#[track_caller]
fn assert_within(hits: &[Hit], requests: usize, len: u64) {
    assert!(hits.len() <= requests && bytes(hits) <= len, "{hits:?}");
    assert!(hits.iter().all(|hit| hit.status == 206), "{hits:?}");
}

#[test]
fn one_small_file_of_a_large_pack_takes_a_few_requests_on_one_connection() {
    let Some(nginx) = Nginx::start() else { return };
    let dir = Sandbox::new();
    // Enough names that no part of a lookup but the buckets lies in the first response.
    let name = |number: u64| format!("{}/{:x}", number / 500, number.wrapping_mul(0x9e37_79b9_7f4a_7c15));
    (0..6000).for_each(|number| dir.write(format!("tree/{}", name(number)), format!("file {number}")));
    let large = noise(1, 100 << 20);
    dir.write("tree/large", &large);
    dir.run("pack --fast --encodings raw tree -o p.dpk").ok();
    nginx.publish("p.dpk", &dir.read("p.dpk"));
    let url = nginx.url("/p.dpk");

    dir.run(&format!("index {url} -o p.idx")).ok();
    assert_within(&nginx.take_hits(), 3, dir.size("p.idx") + 4096);
    for (url, number) in [(&url, 0), (&url, 3210), (&nginx.secure_url("/p.dpk"), 5999)] {
        for (option, requests, len) in [("", 6, 100_000), ("--index p.idx", 2, 50_000)] {
            let get = dir.run(&format!("get {url} {} {option}", name(number))).env("SSL_CERT_FILE", nginx.authority());
            get.ok().says_nothing().prints(format!("file {number}"));
            let hits = nginx.take_hits();
            assert_within(&hits, requests, len);
            assert!(hits.iter().all(|hit| hit.connection == hits[0].connection), "{hits:?}");
        }
    }

    let id = deltapack::ObjectId::of(b"file 77");
    dir.run(&format!("get {url} --hash {id}")).ok().prints("file 77");
    assert_within(&nginx.take_hits(), 6, 100_000);
    dir.run(&format!("get {url} large --range 60000000-60000099")).ok().prints(&large[60_000_000..60_000_100]);
    assert_within(&nginx.take_hits(), 6, 65 << 20);

    let listing = dir.run("list -l p.dpk").ok().stdout;
    dir.run(&format!("list -l {url}")).ok().prints(&listing);
    assert_within(&nginx.take_hits(), 10, dir.size("p.idx") + 4096);
    dir.run(&format!("list -l {url} --index p.idx")).ok().prints(&listing);
    assert_within(&nginx.take_hits(), 1, 32 << 10);
}

#[test]
fn a_saved_index_serves_only_its_own_pack() {
    let (dir, pack) = sample();
    let server = Server::of(&pack, Reply::correct);
    let get = |index: &str| dir.run(&format!("get {} v1/README --index {index}", server.url("/p.dpk")));
    dir.run("pack tree/v1 -o other.dpk").ok();
    dir.run("index other.dpk -o other.idx").ok();
    get("other.idx").exits(2).says("other.idx: this saved index belongs to another pack").prints("");

    dir.run("index p.dpk -o p.idx").ok();
    get("p.idx").ok().prints(dir.read("tree/v1/README"));
    dir.write("cut.idx", &dir.read("p.idx")[..1000]);
    get("cut.idx").exits(1).says("cut.idx").says("not whole").prints("");
}

#[test]
fn extract_and_update_fetch_only_what_they_write() {
    let Some(nginx) = Nginx::start() else { return };
    let dir = Sandbox::new();
    for number in 0..60 {
        let content = noise(number, 100_000 + number as usize);
        dir.write(format!("tree/{}/{number}", if number % 10 == 0 { "some" } else { "rest" }), content);
    }
    (0..300).for_each(|number| dir.write(format!("tree/small/{number}"), text(number, 500)));
    dir.run("pack --fast tree -o p.dpk").ok();
    nginx.publish("p.dpk", &dir.read("p.dpk"));
    let url = nginx.url("/p.dpk");

    dir.run(&format!("extract {url} some -C part")).ok();
    dir.assert_same_tree("tree/some", "part/some");
    assert_within(&nginx.take_hits(), 3 + 6, 680_000);
    dir.run(&format!("extract {url} small -C part")).ok();
    dir.assert_same_tree("tree/small", "part/small");
    assert_within(&nginx.take_hits(), 4, 230_000);
    dir.run(&format!("extract {url} small --tar small.tar")).ok();
    assert_within(&nginx.take_hits(), 4, 230_000);

    dir.run(&format!("extract {url} -C all")).ok();
    assert_within(&nginx.take_hits(), 5, dir.size("p.dpk") + 4096);
    dir.write("all/rest/7", edited(1, &dir.read("all/rest/7")));
    std::fs::remove_file(dir.path("all/some/50")).unwrap();
    dir.run(&format!("update {url} -C all")).ok();
    dir.assert_same_tree("tree", "all");
    assert_within(&nginx.take_hits(), 3 + 2, 280_000);
    dir.run(&format!("update {url} -C all")).ok();
    assert_within(&nginx.take_hits(), 3, 80_000);
}

#[test]
fn stretches_are_fetched_a_few_at_a_time_however_many_threads_work() {
    let dir = Sandbox::new();
    (10..70).for_each(|number| dir.write(format!("tree/{number}"), noise(number, 70_000)));
    // Every other file, so that the gaps are too long to be read through.
    let names: Vec<_> = (10..70).step_by(2).map(|number| number.to_string()).collect();
    dir.run("pack --fast tree -o p.dpk").ok();
    for (threads, least) in [(2, 4), (32, 6)] {
        let (counts, changed) = (Arc::new(Mutex::new((0, 0))), Condvar::new());
        let shared = Arc::clone(&counts);
        let server = Server::of(&dir.read("p.dpk"), move |file, request| {
            if request.range().len() > 60_000 {
                let mut counts = shared.lock().unwrap();
                *counts = (counts.0 + 1, counts.1.max(counts.0 + 1));
                changed.notify_all();
                // The first answers wait for each other, and all linger so that more would pile up.
                drop(changed.wait_timeout_while(counts, Duration::from_secs(5), |counts| counts.1 < least));
                std::thread::sleep(Duration::from_millis(10));
                shared.lock().unwrap().0 -= 1;
            }
            Reply::correct(file, request)
        });
        dir.run(&format!("extract {} -C {threads} --threads {threads}", server.url("/p.dpk"))).args(&names).ok();
        assert!(names.iter().all(|name| dir.read(format!("{threads}/{name}")) == dir.read(format!("tree/{name}"))));
        let most = counts.lock().unwrap().1;
        assert!((least..=6).contains(&most), "{most} at once");
    }
}

#[test]
fn every_reading_command_takes_a_url_with_or_without_ranges() {
    let Some(nginx) = Nginx::start() else { return };
    let (dir, pack) = sample();
    nginx.publish("p.dpk", &pack);
    dir.run("pack tree/v3 --base p.dpk -o update.dpk").ok();
    for (url, warnings) in [(nginx.url("/p.dpk"), 0), (nginx.url("/whole/p.dpk"), 1)] {
        for line in [
            "list -l STORE",
            "get STORE v2/bin/tool",
            "info --json STORE",
            "verify STORE",
            "diff STORE tree",
            "index STORE -o -",
            "repack STORE --fast -o -",
            "get update.dpk bin/tool --base STORE",
        ] {
            let local = dir.run(&line.replace("STORE", "p.dpk")).ok();
            let expected =
                if line == "verify STORE" { local.text().replace("p.dpk", &url).into() } else { local.stdout };
            let remote = dir.run(&line.replace("STORE", &url)).ok().prints(expected);
            remote.check(remote.stderr.matches("ignores range requests").count() == warnings, "one warning is due");
        }
        dir.run(&format!("extract {url} -C {warnings}")).ok();
        dir.assert_same_tree("tree", warnings.to_string());
        dir.run(&format!("extract {url} --tar {warnings}.tar")).ok();
        dir.run(&format!("diff tree {warnings}.tar")).ok();
        dir.run(&format!("update {url} v2 -C v2-{warnings}")).ok();
        dir.assert_same_tree("tree/v2", format!("v2-{warnings}"));
        dir.run(&format!("get {url} v2/READM")).exits(1).says("not found").prints("");
    }
}
