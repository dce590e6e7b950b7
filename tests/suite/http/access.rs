//! Getting to a pack: certificates, tokens, signed URLs, redirects and proxies.

use super::nginx::Nginx;
use super::sample;
use super::server::{Reply, Server};

#[test]
fn a_certificate_must_come_from_a_trusted_authority_and_name_the_host() {
    let (Some(nginx), Some(other)) = (Nginx::start(), Nginx::start()) else { return };
    let (dir, pack) = sample();
    nginx.publish("p.dpk", &pack);
    let get = |url: &str, trusted: &Nginx| {
        dir.run(&format!("get {url} noise/2")).env("SSL_CERT_FILE", trusted.authority()).env("SSL_CERT_DIR", "")
    };
    let file = dir.read("tree/noise/2");
    get(&nginx.secure_url("/p.dpk"), &nginx).ok().prints(&file);
    get(&nginx.url("/secure/p.dpk"), &nginx).ok().prints(&file);
    nginx.take_hits();
    get(&nginx.secure_url("/p.dpk"), &other).exits(2).says("TLS failed").prints("");
    assert!(nginx.take_hits().iter().all(|hit| hit.status != 206));
    get(&nginx.secure_url("/plain/p.dpk"), &nginx).exits(2).says("not encrypted").prints("");

    // The tunnel leads to nginx, whose certificate does not hold this name.
    let tls = nginx.tls;
    let proxy = Server::start(move |_| Reply::tunnel(tls));
    let misnamed = get(&format!("https://localhost:{}/p.dpk", tls.port()), &nginx).env("https_proxy", proxy.url(""));
    misnamed.exits(2).says("TLS failed").says("not valid for name").prints("");
}

#[test]
fn a_header_follows_redirects_within_its_origin_only() {
    let Some(nginx) = Nginx::start() else { return };
    let (dir, pack) = sample();
    nginx.publish("p.dpk", &pack);
    dir.write("headers", "Authorization: Bearer sesame\r\n");
    let get = |path: &str| dir.run("get").arg(nginx.url(path)).arg("noise/2").env("SSL_CERT_FILE", nginx.authority());
    let (file, token) = (dir.read("tree/noise/2"), ["--header", "Authorization: Bearer sesame"]);
    get("/private/p.dpk").exits(2).says("401 Unauthorized");
    get("/private/p.dpk").args(token).ok().prints(&file);
    get("/plain/private/p.dpk").args(["--header", "@headers"]).ok().prints(&file);
    get("/secure/private/p.dpk").args(token).exits(2).says("401").says("not sent the headers").never_says("sesame");
}

#[test]
fn a_signed_query_is_sent_as_it_is_and_shown_nowhere() {
    const TARGET: &str = "/p.dpk?X-Amz-Credential=key%2F2026%2Fs3&X-Amz-Signature=sesame+a/b==";
    let (dir, pack) = sample();
    let store = Server::of(&pack, |file, request| match (request.target.as_str(), request.number) {
        (TARGET, 1) => Reply::nothing(),
        (TARGET, _) => Reply::correct(file, request),
        _ => Reply::status(403),
    });
    let (url, location) = (store.url(TARGET), store.url(TARGET));
    let front = Server::start(move |_| Reply::redirect(&location));
    let file = dir.read("tree/noise/2");
    dir.run(&format!("get {url} noise/2")).ok().says("trying again").never_says("sesame").prints(&file);
    dir.run(&format!("get {} noise/2 -H X-Token:sesame", front.url("/latest"))).ok().says_nothing().prints(&file);
    dir.run(&format!("get {url} absent")).exits(1).says("p.dpk: absent").never_says("sesame");
    dir.run(&format!("get {url}x noise/2")).exits(2).says("403 Forbidden").never_says("sesame");
    for command in ["info", "info --json", "verify"] {
        dir.run(command).arg(&url).ok().never_says("sesame");
    }
    assert!(store.requests().iter().all(|request| request.method == "GET" && request.header("x-token").is_none()));
    assert_eq!(front.requests().len(), 1);
}

#[test]
fn plain_requests_go_to_the_proxy_unless_their_host_is_exempt() {
    let (dir, pack) = sample();
    let (origin, proxy) = (Server::of(&pack, Reply::correct), Server::of(&pack, Reply::correct));
    let (url, file) = (origin.url("/p.dpk?key=1"), dir.read("tree/noise/2"));
    let get =
        |variable| dir.run(&format!("get {url} noise/2")).env(variable, proxy.url("").replace("//", "//me:p%40ss@"));
    for variable in ["http_proxy", "ALL_PROXY"] {
        get(variable).ok().prints(&file);
    }
    let proxied = proxy.requests();
    assert!(origin.requests().is_empty() && proxy.connections() == 2);
    for request in &proxied {
        assert_eq!((&request.target, request.header("host")), (&url, origin.url("").strip_prefix("http://")));
        assert_eq!(request.header("proxy-authorization"), Some("Basic bWU6cEBzcw=="));
    }

    get("http_proxy").env("no_proxy", "127.0.0.1").ok().prints(&file);
    get("https_proxy").ok().prints(&file);
    assert_eq!((proxy.requests().len(), origin.requests().len()), (proxied.len(), proxied.len()));
    assert!(origin.requests().iter().all(|request| request.header("proxy-authorization").is_none()));
}

#[test]
fn tls_goes_through_a_tunnel_that_shows_the_proxy_no_secret() {
    let Some(nginx) = Nginx::start() else { return };
    let (dir, pack) = sample();
    nginx.publish("p.dpk", &pack);
    let tls = nginx.tls;
    let proxy = Server::start(move |request| match request.header("proxy-authorization") {
        Some("Basic bWU6cEBzcw==") => Reply::tunnel(tls),
        _ => Reply::status(407),
    });
    let get = |userinfo: &str| {
        let run = dir.run("get -H").arg("Authorization: Bearer sesame").arg(nginx.secure_url("/private/p.dpk?sesame"));
        let proxy = proxy.url("").replace("//", &format!("//{userinfo}@"));
        run.arg("noise/2").env("SSL_CERT_FILE", nginx.authority()).env("https_proxy", proxy)
    };
    get("me:p%40ss").ok().prints(dir.read("tree/noise/2"));
    let [connect] = &proxy.requests()[..] else { panic!("one tunnel should do") };
    assert_eq!((&*connect.method, &connect.target), ("CONNECT", &tls.to_string()));
    assert!(!format!("{connect:?}").contains("sesame"));
    get("me:sesame").exits(2).says("407").says("through the proxy").never_says("sesame");
}
