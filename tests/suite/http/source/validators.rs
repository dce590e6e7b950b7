//! Parts of two packs are never mixed.

use std::sync::atomic::{AtomicBool, Ordering};

use super::*;

const NOW: &str = "Mon, 01 Jan 2024 12:00:00 GMT";
const EARLIER: &str = "Mon, 01 Jan 2024 11:00:00 GMT";

#[test]
fn a_replaced_pack_is_reported_whatever_validators_the_server_has() {
    type Answer = fn(&[u8], &Request) -> Reply;
    fn untagged(file: &[u8], request: &Request) -> Reply {
        Reply::part(file, request.range()).without("ETag").with("Date", NOW)
    }
    let answers: [Answer; 7] = [
        Reply::correct,
        |file, request| Reply::part(file, request.range()),
        untagged,
        |file, request| untagged(file, request).with("ETag", "W/\"the same for both\""),
        |file, request| untagged(file, request).with("Last-Modified", NOW),
        |file, request| untagged(file, request).with("Last-Modified", if file == noise(1) { EARLIER } else { NOW }),
        |file, request| if file == noise(1) { untagged(file, request) } else { Reply::whole(file).without("ETag") },
    ];
    for answer in answers {
        for new in [noise(2), noise(2)[..40_000].to_vec()] {
            let (old, replaced) = (noise(1), Arc::new(AtomicBool::new(false)));
            let switch = replaced.clone();
            let server = Server::of(&old, move |old, request| {
                answer(if switch.load(Ordering::SeqCst) { &new } else { old }, request)
            });
            let source = open(&server).unwrap();
            assert_reads(&source, &old, 50_000..60_000);
            replaced.store(true, Ordering::SeqCst);
            assert_fails(read(&source, 60_000..70_000), "replaced on the server");
        }
    }
}

#[test]
fn a_pack_replaced_while_a_body_is_broken_is_not_resumed() {
    for cut in [100, 100_000] {
        let server = Server::start(move |request| match request.number {
            0 => Reply::whole(&noise(1)).without("ETag").cut(cut),
            _ => Reply::whole(&noise(2)).without("ETag"),
        });
        assert_fails(open(&server).and_then(|source| read(&source, 0..SIZE)), "replaced on the server");
    }
}

#[test]
fn a_date_is_the_condition_only_where_there_is_no_tag() {
    for (tag, condition) in [("", Some(EARLIER)), ("W/\"1\"", None)] {
        let server = Server::of(&noise(1), move |file, request| {
            Reply::part(file, request.range()).with("ETag", tag).with("Last-Modified", EARLIER).with("Date", NOW)
        });
        read(&open(&server).unwrap(), 50_000..60_000).unwrap();
        assert_eq!(server.requests().len(), 2);
        assert_eq!(server.requests()[1].header("if-range"), condition);
    }
}
