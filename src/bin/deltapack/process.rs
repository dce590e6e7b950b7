//! What a command that writes files needs of its process.

use std::ffi::c_int;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::iterator::Signals;

/// Call once, before any file is made. Commands that only print do without, and start sooner.
pub fn prepare_to_write() {
    raise_open_files_limit();
    clean_up_on_signals();
}

/// Deep trees and files that arrive in chunks hold many descriptors, and the usual soft limit is 1,024.
pub fn raise_open_files_limit() {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    // macOS calls its hard limit infinite, yet refuses more than 10,240.
    for wanted in [65_536, 10_240] {
        let wanted = maximum.map_or(wanted, |maximum| maximum.min(wanted));
        if current.is_none_or(|current| current >= wanted)
            || setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum }).is_ok()
        {
            return;
        }
    }
}

/// The process still dies of the signal, so that a shell's loop around it stops too.
fn clean_up_on_signals() {
    let wanted = [SIGINT, SIGTERM, SIGHUP, SIGXFSZ].into_iter().filter(|&signal| !is_ignored(signal));
    let (ready, is_ready) = std::sync::mpsc::channel::<()>();
    // The thread sets the handlers itself: if it cannot start, the signals keep their usual effect.
    let _ = std::thread::Builder::new().name("signals".to_owned()).spawn(move || {
        let Ok(mut signals) = Signals::new(wanted) else { return };
        drop(ready);
        // With SIGXFSZ caught, a write past `ulimit -f` fails like one to a full disk.
        for signal in signals.forever().filter(|&signal| signal != SIGXFSZ) {
            crate::report::erase_progress();
            let _ = deltapack::remove_temporary_files(|| signal_hook::low_level::emulate_default_handler(signal));
        }
    });
    let _ = is_ready.recv();
}

/// Whether the parent asked for `signal` to be ignored, as `nohup` does.
pub fn is_ignored(signal: c_int) -> bool {
    // SAFETY: all zeros is a valid `sigaction`, and with no new action the call only fills it in.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &mut action) == 0 && action.sa_sigaction == libc::SIG_IGN
    }
}
