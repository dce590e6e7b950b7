//! What is asked for, and which answers are taken.

use super::*;
use crate::http::nginx::Nginx;

#[test]
fn each_read_past_the_head_is_one_request_on_one_connection() {
    for framing in [|reply| reply, Reply::chunked] {
        let file = noise(1);
        let server = Server::of(&file, move |file, request| framing(Reply::correct(file, request)));
        let source = open(&server).unwrap();
        assert_eq!((source.size(), source.access()), (Some(SIZE as u64), Access::Remote));
        for range in
            [0..4096, 9000..HEAD, 30_000..40_000, 500_000..700_000, SIZE..SIZE + 9, 50_000..50_000, 40_000..40_001]
        {
            assert_reads(&source, &file, range);
        }
        assert_eq!(ranges(&server), [0..HEAD, HEAD..40_000, 500_000..SIZE, 40_000..40_001]);
        assert_eq!(server.connections(), 1);
        assert!(server.requests().iter().all(|request| request.header("accept-encoding") == Some("identity")));
        assert!(server.requests()[1..].iter().all(|request| request.header("if-range").is_some()));
    }
}

#[test]
fn threads_read_at_once() {
    let (file, together) = (noise(1), std::sync::Barrier::new(4));
    let server = Server::of(&file, move |file, request| {
        if request.number > 0 {
            together.wait();
        }
        Reply::correct(file, request)
    });
    let source = open(&server).unwrap();
    std::thread::scope(|scope| {
        for start in [100_000, 200_000, 300_000, 400_000] {
            let (source, file) = (&source, &file);
            scope.spawn(move || (0..5).for_each(|step| assert_reads(source, file, start + step..start + 90_000)));
        }
    });
    assert_eq!(server.connections(), 4);
}

#[test]
fn a_file_no_longer_than_the_head_takes_one_request_and_no_warning() {
    for len in [0, 1, HEAD - 1, HEAD] {
        for answer in [Reply::correct, |file: &[u8], _: &Request| Reply::whole(file)] {
            let (file, (options, warnings)) = (&noise(1)[..len], with_warnings());
            let server = Server::of(file, answer);
            let source = HttpSource::open(&server.url("/"), &options).unwrap();
            assert_reads(&source, file, 0..SIZE);
            assert_eq!((source.size(), server.requests().len()), (Some(len as u64), 1));
            assert!(warnings.lock().unwrap().is_empty());
        }
    }
}

#[test]
fn unusual_but_lawful_parts_are_used() {
    let answers: [fn(&[u8], &Request) -> Reply; 5] = [
        |file, request| Reply::part(file, request.range().start..request.range().end.min(request.range().start + 7000)),
        |file, request| {
            Reply::part(file, request.range().start / 8192 * 8192..request.range().end.next_multiple_of(8192))
        },
        |file, request| Reply::correct(file, request).without("Content-Length").cut(usize::MAX),
        |file, request| Reply::correct(file, request).with("Content-Encoding", "identity"),
        |file, request| match request.range() {
            Range { start: SIZE.., .. } => Reply::status(416),
            Range { start, end } => {
                Reply::part(file, start..end).with("Content-Range", format!("bytes {start}-{}/*", end.min(SIZE) - 1))
            }
        },
    ];
    for answer in answers {
        let file = noise(1);
        let server = Server::of(&file, answer);
        let source = open(&server).unwrap();
        for range in [100..50_000, 590_001..610_000, 123_456..200_000] {
            assert_reads(&source, &file, range);
        }
    }
}

#[test]
fn parts_that_cannot_be_placed_are_refused() {
    type Answer = fn(&[u8]) -> Reply;
    let answers: [(Answer, &str); 8] = [
        (|file| Reply::part(file, 50_001..60_000), "another range"),
        (|file| Reply::part(file, 0..10_000), "another range"),
        (|file| Reply::part(file, 50_000..60_000).without("Content-Range"), "valid Content-Range"),
        (|file| Reply::part(file, 50_000..60_000).with("Content-Range", "bytes 50000-59999/9"), "valid Content-Range"),
        (|file| Reply::part(file, 0..SIZE).with("Content-Range", "bytes 50000-59999/600000"), "disagree"),
        (|file| Reply::part(file, 0..SIZE).with("Content-Range", "bytes 50000-59999/600000").chunked(), "more than"),
        (|file| Reply::part(file, 50_000..60_000).with("Content-Encoding", "gzip"), "Content-Encoding"),
        (|file| Reply::part(file, SIZE..SIZE + 1), "416"),
    ];
    for (answer, words) in answers {
        let server = Server::of(&noise(1), move |file, request| match request.number {
            0 => Reply::correct(file, request),
            _ => answer(file),
        });
        assert_fails(read(&open(&server).unwrap(), 50_000..60_000), words);
        assert_eq!(server.requests().len(), 2, "{words}");
    }
}

#[test]
fn a_server_that_ignores_range_is_one_stream_with_one_warning() {
    for framing in [|reply| reply, Reply::chunked, |reply: Reply| reply.without("Content-Length").cut(SIZE)] {
        let (file, (options, warnings)) = (noise(1), with_warnings());
        let server = Server::of(&file, move |file, _| framing(Reply::whole(file)));
        let source = HttpSource::open(&server.url("/p.dpk"), &options).unwrap();
        assert_eq!(source.access(), Access::Stream);
        for range in [0..4096, 4096..50_000, 300_000..300_010] {
            assert_reads(&source, &file, range);
        }
        assert_eq!(read(&source, 200_000..200_001).unwrap_err().kind(), ErrorKind::InvalidInput);
        for range in [500_000..700_000, 800_000..800_001] {
            assert_reads(&source, &file, range);
        }
        assert_eq!(server.requests().len(), 1);
        let warnings = warnings.lock().unwrap();
        assert!(warnings.len() == 1 && warnings[0].contains("ignores range requests"), "{warnings:?}");
    }
}

#[test]
fn a_broken_stream_goes_on_whether_or_not_the_server_then_takes_a_range() {
    for later in [Reply::correct, |file: &[u8], _: &Request| Reply::whole(file)] {
        let file = noise(1);
        let server = Server::of(&file, move |file, request| match request.number {
            0 => Reply::whole(file).cut(200_000),
            _ => later(file, request),
        });
        let source = open(&server).unwrap();
        (0..6).for_each(|step| assert_reads(&source, &file, step * 100_000..(step + 1) * 100_000));
        assert_eq!(ranges(&server), [0..HEAD, 200_000..usize::MAX]);
    }
}

#[test]
fn a_server_that_stops_taking_ranges_is_not_downloaded_once_a_read() {
    let file = noise(1);
    let server = Server::of(&file, |file, request| match request.number {
        0 => Reply::correct(file, request),
        _ => Reply::whole(file),
    });
    let source = open(&server).unwrap();
    (1..6).for_each(|step| assert_reads(&source, &file, step * 100_000..step * 100_000 + 10));
    assert_eq!(server.requests().len(), 3);
    assert_reads(&source, &file, 50_000..60_000);
}

#[test]
fn a_server_that_fails_every_if_range_is_asked_without() {
    let file = noise(1);
    let server = Server::of(&file, |file, request| match request.header("if-range") {
        Some(_) => Reply::whole(file),
        None => Reply::correct(file, request),
    });
    let source = open(&server).unwrap();
    (1..4).rev().for_each(|step| assert_reads(&source, &file, step * 100_000..step * 100_000 + 10));
    assert_eq!(server.requests().len(), 5);
}

#[test]
fn nginx_serves_ranges_and_shows_a_replacement() {
    let Some(nginx) = Nginx::start() else { return };
    let file = noise(1);
    nginx.publish("a pack.dpk", &file);
    let source = HttpSource::open(&nginx.url("/a pack.dpk?signature=a%2Fb"), &options()).unwrap();
    assert_reads(&source, &file, 40_000..50_000);
    assert_reads(&source, &file, 590_000..610_000);
    let hits = nginx.take_hits();
    assert_eq!(hits.iter().map(|hit| hit.body_bytes).collect::<Vec<_>>(), [HEAD as u64, 10_000, 10_000]);
    assert!(hits.iter().all(|hit| hit.status == 206 && hit.connection == hits[0].connection), "{hits:?}");

    let stream = HttpSource::open(&nginx.url("/whole/a pack.dpk"), &options()).unwrap();
    assert_eq!(stream.access(), Access::Stream);
    assert_reads(&stream, &file, 0..SIZE);

    nginx.publish("a pack.dpk", &noise(2)[1..]);
    assert_fails(read(&source, 50_000..60_000), "replaced on the server");
}
