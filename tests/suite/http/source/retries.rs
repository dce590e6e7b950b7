//! Failures that may pass, and those that will not.

use super::*;

#[test]
fn a_broken_body_is_resumed_where_it_broke() {
    let file = noise(1);
    let server = Server::of(&file, |file, request| match request.number {
        0 => Reply::correct(file, request).cut(1000),
        2 => Reply::correct(file, request).cut(30_000),
        3 => Reply::nothing(),
        4 => Reply::correct(file, request).without("Content-Length").cut(5),
        _ => Reply::correct(file, request),
    });
    let source = open(&server).unwrap();
    assert_reads(&source, &file, 0..HEAD);
    assert_reads(&source, &file, 100_000..200_000);
    let expected = [0..HEAD, 1000..HEAD, 100_000..200_000, 130_000..200_000, 130_000..200_000, 130_005..200_000];
    assert_eq!(ranges(&server), expected);
}

#[test]
fn a_read_that_keeps_advancing_outlasts_the_retry_limit() {
    let file = noise(1);
    let server = Server::of(&file, |file, request| Reply::correct(file, request).cut(70_000));
    assert_reads(&open(&server).unwrap(), &file, 0..SIZE);
    assert!(server.requests().len() > 8);
}

#[test]
fn a_server_that_always_fails_is_given_up_on() {
    type Answer = fn(&[u8], &Request) -> Reply;
    let answers: [(Answer, &str); 5] = [
        (|_, _| Reply::nothing(), "connection"),
        (|file, request| Reply::correct(file, request).cut(1), "connection closed"),
        (|_, _| Reply::status(503), "503 Service Unavailable"),
        (|_, _| Reply::nothing().stall(0), "timed out"),
        (|file, request| Reply::correct(file, request).stall(10), "timed out"),
    ];
    for (answer, words) in answers {
        let (server, mut options) = (Server::of(&noise(1), answer), options());
        if words == "timed out" {
            options.timeout = Duration::from_millis(100);
        }
        let outcome = HttpSource::open(&server.url("/"), &options);
        assert_fails(outcome.as_ref().map_err(Clone::clone), words);
        assert_fails(outcome, "gave up after 4 tries");
        assert!(server.requests().len() <= 4);
    }
}

#[test]
fn retry_after_sets_the_wait_and_a_long_one_is_reported() {
    let (options, warnings) = with_warnings();
    let server = Server::of(&noise(1), |file, request| match request.number {
        0 => Reply::status(429).with("Retry-After", 1),
        1 => Reply::correct(file, request),
        _ => Reply::status(503).with("Retry-After", 7200),
    });
    let source = HttpSource::open(&server.url("/"), &options).unwrap();
    assert!(warnings.lock().unwrap()[0].ends_with("429 Too Many Requests; trying again in 1.0 s"));
    assert_fails(read(&source, 50_000..60_000), "a wait of 7200 seconds");
    assert_eq!((server.requests().len(), server.connections()), (3, 1));
}

#[test]
fn a_refusal_is_not_retried() {
    for status in [204, 304, 401, 403, 404, 501] {
        let server = Server::start(move |_| Reply::status(status));
        assert_fails(open(&server), &format!("/p.dpk: the server answers {status} "));
        assert_eq!(server.requests().len(), 1);
    }
}
