//! Mounts of a URL.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::*;
use crate::http::nginx::Nginx;
use crate::http::sample;
use crate::http::server::{Reply, Server};

#[test]
fn a_url_is_fetched_as_it_is_used_and_no_byte_twice() {
    let Some(nginx) = can_mount().then(Nginx::start).flatten() else { return };
    let (dir, pack) = sample();
    nginx.publish("p.dpk", &pack);
    let mount = Mounted::by(
        &dir,
        dir.run("mount").arg(nginx.secure_url("/p.dpk")).arg("mnt").env("SSL_CERT_FILE", nginx.authority()),
    );
    assert_eq!(nginx.take_hits().len(), 1);
    dir.assert_same_tree("tree", "mnt");
    let hits = nginx.take_hits();
    assert!(hits.len() < 25 && hits.iter().map(|hit| hit.body_bytes).sum::<u64>() < pack.len() as u64, "{hits:?}");
    mount.stop().exits(0);

    let mount = Mounted::new(&dir, &nginx.url("/whole/p.dpk"));
    dir.assert_same_tree("tree", "mnt");
    assert_eq!(nginx.take_hits().len(), 1);
    mount.stop().exits(0).says("ignores range requests");
}

#[test]
fn reads_fail_while_the_server_does_and_work_again_afterwards() {
    if !can_mount() {
        return;
    }
    let ((dir, pack), is_down) = (sample(), Arc::new(AtomicBool::new(false)));
    let switch = Arc::clone(&is_down);
    let server = Server::of(&pack, move |file, request| match switch.load(Ordering::SeqCst) {
        true => Reply::status(503),
        false => Reply::correct(file, request),
    });
    let mount = Mounted::new(&dir, &format!("{} --retries 0", server.url("/p.dpk?key=sesame")));
    is_down.store(true, Ordering::SeqCst);
    assert!(is_eio(&read(&dir, "noise/5")));
    is_down.store(false, Ordering::SeqCst);
    dir.assert_same_tree("tree", "mnt");
    mount.stop().exits(0).says("noise/5: the server answers 503").never_says("sesame");
}

#[test]
fn the_roots_links_are_not_counted_where_that_would_delay_the_mount() {
    if !can_mount() {
        return;
    }
    let dir = Sandbox::new();
    many_files().for_each(|(name, content)| dir.write(format!("tree/{name}"), content));
    dir.run("pack --fast tree -o p.dpk").ok();
    let server = Server::of(&dir.read("p.dpk"), Reply::correct);
    let _mount = Mounted::new(&dir, &server.url("/p.dpk"));
    assert_eq!((dir.metadata("mnt").nlink(), dir.metadata("mnt/d").nlink()), (1, 3));
    assert_eq!(dir.names("mnt"), ["a", "b", "c", "d"]);
}
