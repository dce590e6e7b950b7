//! Runs commands. A failed assertion shows the command, the directory and both streams.

use std::ffi::{OsStr, OsString};
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::mpsc;
use std::time::Duration;

use rustix::process::{Pid, Signal};

use super::Sandbox;

/// The binary under test.
pub const BINARY: &str = env!("CARGO_BIN_EXE_deltapack");
/// Only a hang takes this long.
const PATIENCE: Duration = Duration::from_secs(240);
const NOBODY: u32 = 65_534;

/// The binary's directory, the usual ones, and those where servers are installed.
pub(super) fn search_path() -> OsString {
    let inherited = std::env::var_os("PATH").unwrap_or_default();
    let first = [Path::new(BINARY).parent().unwrap().to_owned()].into_iter();
    std::env::join_paths(first.chain(std::env::split_paths(&inherited)).chain(["/usr/sbin".into(), "/sbin".into()]))
        .unwrap()
}

impl Sandbox {
    /// `deltapack` with these arguments, split at white space. Add awkward ones with [`Run::arg`].
    pub fn run(&self, arguments: &str) -> Run<'_> {
        self.start(BINARY.as_ref()).args(arguments.split_whitespace())
    }

    /// Like [`run`](Self::run), but never as root. The whole sandbox is given to the user who runs it.
    pub fn run_unprivileged(&self, arguments: &str) -> Run<'_> {
        if !super::is_root() {
            return self.run(arguments);
        }
        // The checkout may lie where only root can go.
        let binary = self.home.path().join("deltapack");
        if !binary.exists() && std::fs::hard_link(BINARY, &binary).is_err() {
            self.program("cp").arg(BINARY).arg(&binary).ok();
        }
        self.program(&format!("chown -hR {NOBODY}:{NOBODY} . ../tmp")).ok();
        let mut run = self.start(binary.as_ref()).args(arguments.split_whitespace());
        run.command.uid(NOBODY).gid(NOBODY);
        run
    }

    /// Another program and its arguments, split at white space.
    pub fn program(&self, line: &str) -> Run<'_> {
        let mut words = line.split_whitespace();
        self.start(words.next().unwrap().as_ref()).args(words)
    }

    /// A bash script that stops at the first failure, in a pipeline too. `deltapack` is on its path.
    pub fn shell(&self, script: &str) -> Run<'_> {
        self.program("bash -e -o pipefail -c").arg(script)
    }

    fn start(&self, program: &OsStr) -> Run<'_> {
        let mut command = Command::new(program);
        command.current_dir(self.path("")).env("PATH", search_path()).env("TMPDIR", self.home.path().join("tmp"));
        for name in
            ["SOURCE_DATE_EPOCH", "NO_COLOR", "CLICOLOR_FORCE", "http_proxy", "https_proxy", "all_proxy", "no_proxy"]
        {
            command.env_remove(name).env_remove(name.to_uppercase());
        }
        // A group of its own, so that all of a pipeline that hangs can be ended.
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).process_group(0);
        Run { sandbox: self, command, input: None }
    }
}

/// A command that has not run yet.
#[must_use = "it runs with ok, exits, finish or spawn"]
pub struct Run<'a> {
    sandbox: &'a Sandbox,
    /// For what the methods here do not cover.
    pub command: Command,
    input: Option<Vec<u8>>,
}

impl Run<'_> {
    pub fn arg(mut self, argument: impl AsRef<OsStr>) -> Self {
        self.command.arg(argument);
        self
    }

    pub fn args(mut self, arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        self.command.args(arguments);
        self
    }

    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.command.env(name, value);
        self
    }

    /// Feeds these bytes through a pipe, which is then closed.
    pub fn stdin(mut self, input: impl Into<Vec<u8>>) -> Self {
        self.input = Some(input.into());
        self.piped_stdin()
    }

    /// Gives it a pipe that the test writes to, through [`Running::child`].
    pub fn piped_stdin(mut self) -> Self {
        self.command.stdin(Stdio::piped());
        self
    }

    /// Starts it in the background. Its output waits in pipes until [`Running::finish`].
    #[track_caller]
    pub fn spawn(mut self) -> Running {
        let words = [self.command.get_program()].into_iter().chain(self.command.get_args());
        let line = words.map(|word| format!("{word:?}")).collect::<Vec<_>>().join(" ");
        let mut child = match self.command.spawn() {
            Ok(child) => child,
            Err(cause) => panic!("cannot start {line}: {cause}"),
        };
        if let Some(input) = self.input {
            let mut stdin = child.stdin.take().unwrap();
            // The command may stop reading early.
            std::thread::spawn(move || stdin.write_all(&input));
        }
        Running { child: Some(child), line, dir: self.sandbox.path("") }
    }

    /// Runs it, whatever its exit code.
    #[track_caller]
    pub fn finish(self) -> Outcome {
        self.spawn().finish()
    }

    #[track_caller]
    pub fn exits(self, code: i32) -> Outcome {
        self.finish().exits(code)
    }

    #[track_caller]
    pub fn ok(self) -> Outcome {
        self.exits(0)
    }
}

/// A command in the background. It is killed if this is dropped.
pub struct Running {
    child: Option<Child>,
    line: String,
    dir: PathBuf,
}

impl Running {
    pub fn child(&mut self) -> &mut Child {
        self.child.as_mut().unwrap()
    }

    pub fn signal(&mut self, signal: Signal) {
        rustix::process::kill_process(Pid::from_child(self.child()), signal).unwrap();
    }

    /// Closes its input, if the test has not taken that, and waits for its end.
    pub fn finish(mut self) -> Outcome {
        let child = self.child.take().unwrap();
        let (group, (done, is_done)) = (Pid::from_child(&child), mpsc::channel::<()>());
        let watchdog = std::thread::spawn(move || {
            is_done.recv_timeout(PATIENCE) == Err(mpsc::RecvTimeoutError::Timeout)
                && rustix::process::kill_process_group(group, Signal::KILL).is_ok()
        });
        let output = child.wait_with_output().unwrap();
        drop(done);
        let (line, dir) = (std::mem::take(&mut self.line), std::mem::take(&mut self.dir));
        let stderr = String::from_utf8_lossy(&output.stderr).into();
        let outcome = Outcome { status: output.status, stdout: output.stdout, stderr, line, dir };
        outcome.check(!watchdog.join().unwrap(), "it hung");
        outcome.check(!outcome.stderr.contains("panicked at"), "it panicked");
        outcome
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        // Once it has been waited for, its id may belong to another process.
        if let Some(child) = &mut self.child
            && matches!(child.try_wait(), Ok(None))
        {
            let _ = rustix::process::kill_process_group(Pid::from_child(child), Signal::KILL);
            let _ = child.wait();
        }
    }
}

/// A command that has ended. The assertions return it, so that they chain.
pub struct Outcome {
    pub status: ExitStatus,
    pub stdout: Vec<u8>,
    pub stderr: String,
    line: String,
    dir: PathBuf,
}

impl Outcome {
    /// An assertion that shows the whole run if it fails.
    #[track_caller]
    pub fn check(&self, holds: bool, complaint: &str) {
        if holds {
            return;
        }
        let shorten = |text: &str| text[..text.floor_char_boundary(4000)].to_owned();
        let names: Vec<_> =
            self.dir.read_dir().into_iter().flatten().flatten().map(|e| e.file_name()).take(40).collect();
        let Self { line, dir, status, stdout, stderr } = self;
        panic!(
            "{complaint}\ncommand: {line}\nin {dir:?}, holding {names:?}\n{status}\n--- stdout ({} bytes)\n{}\n--- stderr\n{}",
            stdout.len(),
            shorten(&self.text()),
            shorten(stderr)
        );
    }

    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        self.check(self.status.code() == Some(code), &format!("the exit code should be {code}"));
        self
    }

    /// Standard error holds this text.
    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        self.check(self.stderr.contains(text), &format!("stderr should hold {text:?}"));
        self
    }

    /// Neither stream holds this text.
    #[track_caller]
    pub fn never_says(self, text: &str) -> Self {
        self.check(!self.stderr.contains(text) && !self.text().contains(text), &format!("{text:?} should not appear"));
        self
    }

    /// Standard error is empty.
    #[track_caller]
    pub fn says_nothing(self) -> Self {
        self.check(self.stderr.is_empty(), "stderr should be empty");
        self
    }

    /// Standard output is exactly this.
    #[track_caller]
    pub fn prints(self, expected: impl AsRef<[u8]>) -> Self {
        let expected = expected.as_ref();
        let start = String::from_utf8_lossy(&expected[..expected.len().min(1000)]);
        self.check(self.stdout == expected, &format!("stdout should be these {} bytes: {start:?}", expected.len()));
        self
    }

    /// Standard output holds this text.
    #[track_caller]
    pub fn shows(self, text: &str) -> Self {
        self.check(self.text().contains(text), &format!("stdout should hold {text:?}"));
        self
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.stdout).into()
    }

    pub fn lines(&self) -> Vec<String> {
        self.text().lines().map(str::to_owned).collect()
    }

    /// Each line of standard output as JSON.
    #[track_caller]
    pub fn json(&self) -> Vec<serde_json::Value> {
        let parsed: Result<_, _> = self.lines().iter().map(|line| serde_json::from_str(line)).collect();
        self.check(parsed.is_ok() && str::from_utf8(&self.stdout).is_ok(), "stdout should be lines of JSON");
        parsed.unwrap()
    }
}
