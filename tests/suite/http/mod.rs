//! Packs on web servers. Every server here, proxies included, is started by the test, on loopback.

mod access;
mod faults;
pub mod nginx;
pub mod server;
mod source;
mod traffic;

use crate::harness::{Sandbox, noise};

/// Makes `tree`, with `v1` to `v3` of [`Sandbox::versions`] and with `noise/0` to `noise/7` of 100 kB
/// each, and packs it as `p.dpk`.
pub fn sample() -> (Sandbox, Vec<u8>) {
    let dir = Sandbox::new();
    dir.versions("tree", 1, 3);
    (0..8).for_each(|number| dir.write(format!("tree/noise/{number}"), noise(100 + number, 100_000)));
    dir.run("pack --fast tree -o p.dpk").ok();
    let pack = dir.read("p.dpk");
    (dir, pack)
}
