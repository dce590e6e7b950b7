//! A real nginx, plain and with TLS, in a directory of its own.

use std::fs;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::PathBuf;
use std::time::Duration;

use crate::harness::{Running, Sandbox, need};

/// One line of the access log.
#[derive(Debug)]
pub struct Hit {
    pub connection: u64,
    pub status: u16,
    pub body_bytes: u64,
}

pub struct Nginx {
    _process: Running,
    dir: Sandbox,
    plain: SocketAddr,
    pub tls: SocketAddr,
}

impl Nginx {
    /// Serves one directory at `/`, without ranges at `/whole/`, and for a token at `/private/`.
    /// `/plain/` and `/secure/` redirect to it, on the one port and the other.
    pub fn start() -> Option<Self> {
        if !need("nginx") || !need("openssl") {
            return None;
        }
        let dir = Sandbox::new();
        dir.mkdir("www");
        make_certificates(&dir);
        // Another test may take a port between its choice and nginx's start.
        for _ in 0..5 {
            let [plain, tls] =
                [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap()).map(|port| port.local_addr().unwrap());
            dir.write("nginx.conf", configuration(plain, tls));
            let mut process = dir.program("nginx -c nginx.conf -e error.log -p").arg(dir.path("")).spawn();
            while process.child().try_wait().unwrap().is_none() {
                // nginx writes this file once the ports are its own.
                if dir.exists("nginx.pid") {
                    return Some(Self { _process: process, dir, plain, tls });
                }
                std::thread::sleep(Duration::from_millis(5));
            }
        }
        panic!("nginx does not start: {}", String::from_utf8_lossy(&dir.read("error.log")));
    }

    /// Puts a file in place by renaming, as a careful upload does.
    pub fn publish(&self, name: &str, bytes: &[u8]) {
        self.dir.write("upload", bytes);
        fs::rename(self.dir.path("upload"), self.dir.path("www").join(name)).unwrap();
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.plain)
    }

    pub fn secure_url(&self, path: &str) -> String {
        format!("https://{}{path}", self.tls)
    }

    /// The certificate of the authority that signed the server's.
    pub fn authority(&self) -> PathBuf {
        self.dir.path("ca.pem")
    }

    /// The requests since the last call.
    pub fn take_hits(&self) -> Vec<Hit> {
        // nginx logs a request after answering it. With one process, the next answer comes after that.
        let mut probe = TcpStream::connect(self.plain).unwrap();
        probe.write_all(b"GET /unlogged HTTP/1.0\r\n\r\n").unwrap();
        probe.read_to_end(&mut Vec::new()).unwrap();
        let path = self.dir.path("access.log");
        let log = fs::read_to_string(&path).unwrap();
        fs::write(&path, "").unwrap();
        let hit = |line: &str| {
            let numbers: Vec<u64> = line.split(' ').map(|word| word.parse().unwrap()).collect();
            Hit { connection: numbers[0], status: numbers[1] as u16, body_bytes: numbers[2] }
        };
        log.lines().map(hit).collect()
    }
}

fn configuration(plain: SocketAddr, tls: SocketAddr) -> String {
    format!(
        r#"daemon off;
        master_process off;
        pid nginx.pid;
        events {{}}
        http {{
            log_format counts '$connection $status $body_bytes_sent';
            access_log access.log counts;
            client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp;
            uwsgi_temp_path temp; scgi_temp_path temp;
            gzip on;
            gzip_types *;
            server {{
                listen {plain};
                listen {tls} ssl;
                ssl_certificate server.pem;
                ssl_certificate_key server.key;
                root www;
                location /whole/ {{ alias www/; max_ranges 0; }}
                location /private/ {{
                    alias www/;
                    if ($http_authorization != "Bearer sesame") {{ return 401; }}
                }}
                location ~ ^/plain(/.*) {{ return 302 http://{plain}$1; }}
                location ~ ^/secure(/.*) {{ return 302 https://{tls}$1; }}
                location /unlogged {{ access_log off; return 204; }}
            }}
        }}"#
    )
}

fn make_certificates(dir: &Sandbox) {
    let common = "openssl req -x509 -config /dev/null -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2";
    for own in [
        "-subj /CN=authority -keyout ca.key -out ca.pem -addext basicConstraints=critical,CA:TRUE",
        "-subj /CN=server -keyout server.key -out server.pem -CA ca.pem -CAkey ca.key -addext subjectAltName=IP:127.0.0.1",
    ] {
        dir.program(common).args(own.split(' ')).ok();
    }
}
