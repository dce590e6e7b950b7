//! Redirects, and where secrets may go.

use super::*;

#[test]
fn a_redirect_is_followed_once_and_again_when_its_target_expires() {
    let file = noise(1);
    let server = Server::of(&file, |file, request| match (request.target.as_str(), request.number) {
        ("/latest/p.dpk", number) => Reply::redirect(&format!("../v2/p.dpk?lease={number}")),
        ("/v2/p.dpk?lease=0", 4..) => Reply::status(403),
        _ => Reply::correct(file, request),
    });
    let source = HttpSource::open(&server.url("/latest/p.dpk"), &with_header("X-Token", "sesame")).unwrap();
    (1..5).for_each(|step| assert_reads(&source, &file, step * 100_000..step * 100_000 + 10));
    let targets: Vec<_> = server.requests().into_iter().map(|request| request.target).collect();
    let (first, old, new) = ("/latest/p.dpk", "/v2/p.dpk?lease=0", "/v2/p.dpk?lease=5");
    assert_eq!(targets, [first, old, old, old, old, first, new, new]);
    assert!(server.requests().iter().all(|request| request.header("x-token") == Some("sesame")));
    assert_eq!(server.connections(), 1);
}

#[test]
fn headers_and_passwords_stay_with_the_first_origin() {
    let file = noise(1);
    let store = Server::of(&file, Reply::correct);
    let location = store.url("/p.dpk");
    let front = Server::start(move |_| Reply::redirect(&location));
    let url = front.url("/p.dpk?key=1").replace("//", "//me:p%40ss@");
    let source = HttpSource::open(&url, &with_header("X-Token", "sesame")).unwrap();
    assert_reads(&source, &file, 50_000..60_000);
    let [asked] = &front.requests()[..] else { panic!("the redirect was paid for twice") };
    assert_eq!((asked.header("x-token"), asked.header("authorization")), (Some("sesame"), Some("Basic bWU6cEBzcw==")));
    for request in store.requests() {
        assert_eq!(
            (request.header("x-token"), request.header("authorization"), &*request.target),
            (None, None, "/p.dpk")
        );
    }
}

#[test]
fn redirects_that_lead_nowhere_are_reported() {
    for (location, words) in
        [(Some("/p.dpk"), "more than 10 times"), (Some("file:///p"), "neither"), (None, "no Location")]
    {
        assert_fails(open(&Server::start(move |_| location.map_or(Reply::status(302), Reply::redirect))), words);
    }
}

#[test]
fn no_message_holds_a_secret() {
    let elsewhere = Server::start(|_| Reply::status(403));
    let location = elsewhere.url("/sesame/p.dpk?sig=sesame");
    let server = Server::of(&noise(1), move |file, request| match request.target.split('?').next().unwrap() {
        "/busy" => Reply::status(503),
        "/away" => Reply::redirect(&location),
        "/astray" => Reply::redirect("http://[sesame/?sesame"),
        "/garbled" => Reply::status(200).with("Content-Length", "sesame"),
        _ => Reply::whole(file),
    });
    let (mut options, warnings) = with_warnings();
    options.headers.push(("Authorization".into(), "Bearer sesame".into()));
    let mut said = vec![format!("{options:?}")];
    for path in ["/busy", "/away", "/astray", "/garbled", "/whole", ":bad/"] {
        let url = server.url(&format!("{path}?token=sesame#sesame")).replace("//", "//sesame:sesame@");
        said.push(format!("{:?}", HttpSource::open(&url, &options)));
    }
    for (name, value) in
        [("Bearer sesame", ""), ("X-Token", "sesame\r\nX-More: 1"), ("X-Token", "sesamé"), ("Range", "sesame")]
    {
        let error = HttpSource::open(&server.url("/"), &with_header(name, value)).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidInput);
        said.push(error.to_string());
    }
    said.append(&mut warnings.lock().unwrap());
    assert!(said[2].contains("403 Forbidden") && said[2].contains("not sent the headers"), "{said:?}");
    assert!(said.iter().all(|text| !text.contains("sesam")), "{said:#?}");
}
