"""Starts programs without a shell, and measures their wall time and peak memory."""

import contextlib
import functools
import os
import select
import shlex
import shutil
import signal
import statistics
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO

Command = Sequence[str | Path]

# The user's settings must not change what a tool does, nor send loopback requests to a proxy.
ENVIRONMENT = {
    "PATH": os.environ.get("PATH", os.defpath) + ":/usr/sbin:/sbin",
    "LC_ALL": "C.UTF-8",
    "GIT_CONFIG_GLOBAL": os.devnull,
    "GIT_CONFIG_NOSYSTEM": "1",
}

DEBIAN_PACKAGES = {
    "7zz": "7zip",
    "bspatch": "bsdiff",
    "fusermount3": "fuse3",
    "mksquashfs": "squashfs-tools",
    "nginx": "nginx-light",
    "nsenter": "util-linux",
    "squashfuse_ll": "squashfuse",
    "unshare": "util-linux",
    "unsquashfs": "squashfs-tools",
}


class Failed(Exception):
    """A measurement could not be made, or its result was wrong."""


@dataclass(frozen=True)
class Usage:
    """What a job cost. `peak` is resident bytes, or 0 where it was not asked for."""

    seconds: float = 0
    peak: int = 0
    stderr: str = ""

    def __add__(self, later: "Usage") -> "Usage":
        return Usage(self.seconds + later.seconds, max(self.peak, later.peak), self.stderr + later.stderr)


def typical(usages: Sequence[Usage]) -> Usage:
    """The median time and the highest peak."""
    return Usage(statistics.median(u.seconds for u in usages), max(u.peak for u in usages), usages[-1].stderr)


@functools.cache
def locate(program: str) -> str:
    found = shutil.which(program, path=ENVIRONMENT["PATH"])
    if found is None:
        raise Failed(f"{program} is not installed (Debian package {DEBIAN_PACKAGES.get(program, program)})")
    return found


def resolve(command: Command) -> list[str]:
    return [locate(str(command[0])), *map(str, command[1:])]


class Children:
    """Processes that run at the same time under one clock. Any that outlive the block are killed."""

    def __init__(self, stack: contextlib.ExitStack, memory: bool) -> None:
        self.stack = stack
        self.memory = memory
        self.log = stack.enter_context(tempfile.TemporaryFile())
        self.peaks: list[IO[bytes]] = []
        self.running: dict[int, Command] = {}
        self.began = 0.0
        stack.callback(self.kill)

    def open(self, path: Path | None, mode: str) -> int:
        return self.stack.enter_context(open(path or os.devnull, mode)).fileno()

    def start(self, command: Command, stdin: int, stdout: int) -> int:
        argv = resolve(command)
        if self.memory:
            # Linux starts a child's peak at its parent's, so the parent has to be a small program.
            peak = self.stack.enter_context(tempfile.NamedTemporaryFile())
            self.peaks.append(peak)
            argv = [locate("time"), "--quiet", "--format=%M", f"--output={peak.name}", *argv]
        streams = [(os.POSIX_SPAWN_DUP2, fd, n) for n, fd in enumerate((stdin, stdout, self.log.fileno()))]
        self.began = self.began or time.perf_counter()
        pid = os.posix_spawn(argv[0], argv, ENVIRONMENT, file_actions=streams, setpgroup=0, setsigdef=[signal.SIGPIPE])
        self.running[pid] = command
        return pid

    def finish(self, timeout: float, feeders: Sequence[int] = ()) -> Usage:
        """Waits for all. `feeders` write to a pipe whose reader may stop as soon as it has enough."""
        broken = []
        for pid, command in list(self.running.items()):
            handle = os.pidfd_open(pid)
            self.stack.callback(os.close, handle)
            if not select.select([handle], [], [], max(0, self.began + timeout - time.perf_counter()))[0]:
                raise Failed(f"{Path(command[0]).name} was stopped after {timeout:.0f} s")
            code = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
            del self.running[pid]
            if code and not (pid in feeders and code in (-signal.SIGPIPE, 128 + signal.SIGPIPE)):
                broken.append(f"{shlex.join(map(str, command))} ended with {code}")
        elapsed = time.perf_counter() - self.began
        self.log.seek(0)
        stderr = self.log.read().decode(errors="replace")
        if broken:
            raise Failed(f"{broken[0]}: {stderr.strip()[-500:]}")
        return Usage(elapsed, sum(int(peak.read()) * 1024 for peak in self.peaks), stderr)

    def kill(self) -> None:
        for pid in self.running:
            with contextlib.suppress(ProcessLookupError, ChildProcessError):
                os.killpg(pid, signal.SIGKILL)
                os.waitpid(pid, 0)


def run(
    *pipeline: Command,
    cwd: Path | None = None,
    stdin: Path | None = None,
    stdout: Path | None = None,
    memory: bool = False,
    timeout: float = 3600,
) -> Usage:
    """Runs a pipeline. With `memory`, which costs one more process a stage, the stages' peaks are added."""
    with contextlib.chdir(cwd or "."), contextlib.ExitStack() as stack:
        children = Children(stack, memory)
        source, sink = os.dup(children.open(stdin, "rb")), children.open(stdout, "wb")
        feeders = []
        try:
            for command in pipeline[:-1]:
                reader, writer = os.pipe()
                try:
                    feeders.append(children.start(command, source, writer))
                finally:
                    os.close(writer)
                    os.close(source)
                    source = reader
            children.start(pipeline[-1], source, sink)
        finally:
            os.close(source)
        return children.finish(timeout, feeders)


def together(jobs: Sequence[tuple[Command, Path]], cwd: Path) -> Usage:
    """Runs commands side by side, each with its own output file."""
    with contextlib.chdir(cwd), contextlib.ExitStack() as stack:
        children = Children(stack, memory=False)
        for command, stdout in jobs:
            children.start(command, children.open(None, "rb"), children.open(stdout, "wb"))
        return children.finish(timeout=3600)


def output(*command: str | Path) -> str:
    with tempfile.NamedTemporaryFile() as captured:
        run(command, stdout=Path(captured.name))
        return captured.read().decode(errors="replace")


class Server:
    """A program that runs until it is told to stop."""

    def __init__(self, child: subprocess.Popen[bytes], name: str, log: IO[bytes], began: float) -> None:
        self.child, self.name, self.log, self.began = child, name, log, began

    def pause(self) -> None:
        """Lets a moment pass while it starts up, and fails if it never will."""
        if self.child.poll() is not None or time.perf_counter() - self.began > 30:
            self.log.seek(0)
            raise Failed(f"{self.name} did not start: {self.log.read().decode(errors='replace').strip()[-500:]}")
        time.sleep(0.0002)

    def peak(self) -> int:
        status = Path(f"/proc/{self.child.pid}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024


@contextlib.contextmanager
def serve(*command: str | Path) -> Iterator[Server]:
    argv = resolve(command)
    with tempfile.TemporaryFile() as log:
        began = time.perf_counter()
        child = subprocess.Popen(argv, env=ENVIRONMENT, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        try:
            yield Server(child, Path(argv[0]).name, log, began)
        finally:
            child.terminate()
            try:
                child.wait(10)
            except subprocess.TimeoutExpired:
                child.kill()
                child.wait()
