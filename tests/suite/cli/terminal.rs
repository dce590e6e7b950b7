//! What differs on a terminal, which `script` provides.

use super::packed_versions;
use crate::harness::{Run, Sandbox, need};

/// Both streams go to the terminal, and from there to the outcome's standard output.
fn on_terminal<'a>(dir: &'a Sandbox, line: &str) -> Run<'a> {
    dir.program("script -qec")
        .arg(format!("deltapack {line}"))
        .arg("/dev/null")
        .env("TERM", "xterm")
        .env("SHELL", "/bin/sh")
}

#[test]
fn progress_is_shown_on_a_terminal_only_and_then_erased() {
    if !need("script") {
        return;
    }
    let dir = packed_versions();
    on_terminal(&dir, "pack tree -o q.dpk").ok().shows("\rscanning").shows("\r\x1b[Kq.dpk: 30 files");
    let extract = on_terminal(&dir, "extract p.dpk -C out").ok().shows("\rwriting   [");
    extract.check(extract.text().ends_with("\r\x1b[K"), "the bar should be erased");
    on_terminal(&dir, "pack tree -o q.dpk --quiet").ok().prints("");
    on_terminal(&dir, "pack tree -o q.dpk").env("TERM", "dumb").ok().never_says("\x1b");
    dir.run("pack tree -o q.dpk").ok().never_says("\r").never_says("\x1b");
}

#[test]
fn no_color_takes_the_colour_out() {
    if !need("script") {
        return;
    }
    let dir = packed_versions();
    for line in ["get p.dpk absent", "--help"] {
        on_terminal(&dir, line).finish().shows("\x1b[");
        on_terminal(&dir, line).env("NO_COLOR", "1").finish().shows("deltapack").never_says("\x1b");
    }
}

#[test]
fn a_terminal_neither_gets_nor_gives_a_pack() {
    if !need("script") {
        return;
    }
    let dir = packed_versions();
    for line in [
        "pack tree -o -",
        "merge p.dpk -o -",
        "repack p.dpk -o /dev/stdout",
        "index p.dpk -o -",
        "extract p.dpk --tar -",
    ] {
        on_terminal(&dir, line).exits(2).shows("not written to a terminal");
    }
    on_terminal(&dir, "list -").exits(2).shows("which is a terminal");
}
