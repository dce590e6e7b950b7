"""Mounts a pack, and reads every file through the mount."""

import contextlib
import os
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

from .. import synthetic, trees
from ..archivers import Deltapack, SquashFs
from ..corpora import Corpus
from ..process import Command, Server, Usage, run, serve, together
from ..report.tables import Column, by_tool
from ..report.targets import Target
from ..results import Sheet
from ..bench import Case, Bench
from ..units import GIB, mebibytes, megabytes, milliseconds, seconds

TOOLS = ("deltapack", "squashfuse", "squashfuse_ll")
BIG = "big-pack"
READERS = 12
TEAMS = {"parallel": f"deltapack, {READERS} readers at once", "turns": f"deltapack, {READERS} readers in turn"}


@contextlib.contextmanager
def mounted(command: Command, point: Path) -> Iterator[tuple[Server, float]]:
    """A new mount, so with nothing cached, and the seconds until its root answered."""
    point.mkdir(exist_ok=True)
    unmounted = point.stat().st_dev
    with serve(*command, point) as server:
        while point.stat().st_dev == unmounted:
            server.pause()
        try:
            yield server, time.perf_counter() - server.began
        finally:
            run(["fusermount3", "-u", "-z", point])


def time_to_ready(command: Command, point: Path) -> Usage:
    with mounted(command, point) as (_, ready):
        return Usage(ready)


def read_all(root: Path, out: Path) -> Usage:
    pipeline = ["find", ".", "-type", "f", "-print0"], ["sort", "-z"], ["xargs", "-0", "cat"]
    return run(*pipeline, cwd=root, stdout=out)


def measure(bench: Bench) -> None:
    binary = bench.options.binary
    for corpus in bench.corpora("releases"):
        with bench.case("mount", corpus.name) as case:
            commands: dict[str, Command] = {}
            for tool in filter(bench.wants_tool, TOOLS):
                if tool == "deltapack":
                    image = Deltapack.file(bench.archive(corpus, tool))
                    commands[tool] = [binary, "mount", image]
                else:
                    image = SquashFs.file(bench.archive(corpus, "squashfs"))
                    commands[tool] = [tool, "-f", image]
                case.record(tool, size=image.stat().st_size)
            measure_ready(case, commands)
            measure_reading(case, corpus, commands)
            if "deltapack" in commands.keys() - case.failed:
                measure_teams(case, corpus, commands["deltapack"])
    if bench.wants_case(BIG) and all(corpus.is_standard for corpus in bench.options.corpora):
        with bench.case("mount", BIG) as case:
            tree, pack = case.folder / "tree", case.folder / "big.dpk"
            synthetic.write_tiny_files(tree, bench.scaled(200_000), per_folder=500)
            synthetic.write_noise(tree / "noise", bench.scaled(GIB))
            bench.deltapack("pack", "--fast", tree, "-o", pack)
            case.record("deltapack", size=pack.stat().st_size)
            measure_ready(case, {"deltapack": [binary, "mount", pack]})


def measure_ready(case: Case, commands: dict[str, Command]) -> None:
    jobs = {tool: partial(time_to_ready, command, case.folder / "mount") for tool, command in commands.items()}
    for tool, usage in case.race(jobs, rounds=11).items():
        case.record(tool, ready_s=usage.seconds)


def measure_reading(case: Case, corpus: Corpus, commands: dict[str, Command]) -> None:
    point, expected, actual = (case.folder / name for name in ("mount", "expected", "actual"))
    read_all(corpus.root, expected)

    def job(command: Command) -> Usage:
        with mounted(command, point) as (server, _):
            usage = replace(read_all(point, actual), peak=server.peak())
        trees.require_same(expected, actual)
        return usage

    for tool, usage in case.race({tool: partial(job, command) for tool, command in commands.items()}).items():
        case.record(tool, read_s=usage.seconds, peak=usage.peak)


def measure_teams(case: Case, corpus: Corpus, command: Command) -> None:
    point, names = case.folder / "mount", list(corpus.files)
    readers: list[tuple[Command, Path]] = []
    for number in range(READERS):
        share = case.folder / f"share-{number}"
        mine = names[len(names) * number // READERS : len(names) * (number + 1) // READERS]
        share.write_bytes(b"".join(os.fsencode(f"./{name}\0") for name in mine))
        readers.append((["xargs", "-0", "-r", "-a", share, "cat"], share.with_suffix(".read")))
    together([(reader, out.with_suffix(".expected")) for reader, out in readers], corpus.root)

    def job(team: str) -> Usage:
        with mounted(command, point) as (server, _):
            shifts = [readers] if team == "parallel" else [[reader] for reader in readers]
            usage = replace(sum((together(shift, point) for shift in shifts), Usage()), peak=server.peak())
        for _, out in readers:
            trees.require_same(out.with_suffix(".expected"), out)
        return usage

    for team, usage in case.race({team: partial(job, team) for team in TEAMS}).items():
        case.record(team, read_s=usage.seconds, peak=usage.peak)


COLUMNS: list[Column] = [
    ("Size", "size", megabytes),
    ("Ready", "ready_s", milliseconds),
    ("Read every file", "read_s", seconds),
    ("Peak memory", "peak", mebibytes),
]


def tables(sheet: Sheet) -> Iterator[str]:
    for case in sheet.cases():
        yield by_tool(sheet, case, {tool: tool for tool in TOOLS} | TEAMS, COLUMNS)


def targets(sheet: Sheet) -> Iterator[Target]:
    ready = {case: sheet(case, "deltapack", "ready_s") for case in ("releases", BIG)}
    reading = {peer: sheet("releases", "deltapack", "read_s") / sheet("releases", peer, "read_s") for peer in TOOLS[1:]}
    parallel = sheet("releases", "parallel", "read_s") / sheet("releases", "turns", "read_s")
    yield Target("Time until a mount is ready", ready, "under", 0.05, milliseconds)
    yield Target("Time to read `releases` through a mount against SquashFS", reading, "at most", 1)
    yield Target(f"Time of {READERS} readers at once against in turn", parallel, "at most", 1)
