//! How to talk to a web server.

use std::fmt;
use std::time::Duration;

use crate::event::Observer;

/// Settings for an [`HttpSource`](super::HttpSource).
#[derive(Clone)]
#[non_exhaustive]
pub struct HttpOptions {
    /// Names and values to send with each request. They go only to the scheme, host and port of the
    /// URL that is opened, never to where it redirects, and their values appear in no message.
    pub headers: Vec<(String, String)>,
    /// The longest wait for a connection, for an answer, or for its next bytes. Default: 30 seconds.
    pub timeout: Duration,
    /// How often to try again after a failure that may pass. The count starts afresh whenever a read
    /// has advanced by 64 KiB. Default: 5.
    pub retries: u32,
    /// The wait before the first retry. Each further one is twice as long. Default: 200 ms.
    pub retry_delay: Duration,
    /// Whether to obey `http_proxy`, `https_proxy`, `all_proxy` and `no_proxy`. Default: true.
    pub use_proxy: bool,
    /// Is warned of each retry, and of a server that ignores range requests.
    pub observer: Observer,
}

impl Default for HttpOptions {
    fn default() -> Self {
        Self {
            headers: Vec::new(),
            timeout: Duration::from_secs(30),
            retries: 5,
            retry_delay: Duration::from_millis(200),
            use_proxy: true,
            observer: Observer::default(),
        }
    }
}

impl fmt::Debug for HttpOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("HttpOptions")
            .field("headers", &format_args!("[{} hidden]", self.headers.len()))
            .field("timeout", &self.timeout)
            .field("retries", &self.retries)
            .field("retry_delay", &self.retry_delay)
            .field("use_proxy", &self.use_proxy)
            .finish_non_exhaustive()
    }
}
