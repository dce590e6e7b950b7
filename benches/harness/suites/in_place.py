"""Updates a large file on a file system that has no room for a second copy."""

import contextlib
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from .. import synthetic, trees
from ..process import Command, Failed, run, serve
from ..report.tables import Column, by_tool
from ..report.targets import Target
from ..results import Sheet
from ..bench import Bench
from ..units import GIB, MIB, mebibytes, megabytes, seconds
from .patch import RSYNC

CASE = "rearranged"
FREE_SPACE = 100 * MIB
SIZE = r"([\d.,]+) ?(?:([KMGT])(i?)B|B|bytes?)"


@contextlib.contextmanager
def small_file_system(folder: Path, size: int) -> Iterator[Command]:
    """Mounts a tmpfs in a namespace of its own, which needs no root and cannot be left behind.

    Gives the words that run a command where the mount can be seen.
    """
    mounted = folder.with_name("mounted")
    script = 'mount -t tmpfs -o "size=$1" tmpfs "$2" && touch "$3" && exec sleep infinity'
    with serve("unshare", "--map-root-user", "--mount", "sh", "-c", script, "sh", str(size), folder, mounted) as holder:
        while not mounted.exists():
            holder.pause()
        yield ["nsenter", f"--target={holder.child.pid}", "--user", "--mount", "--preserve-credentials"]


def reported(summary: str, pattern: str) -> float:
    found = re.search(pattern, summary, re.IGNORECASE)
    if not found:
        raise Failed(f"the summary of `update` does not match {pattern!r}: {summary.strip()}")
    number, prefix, binary = found.groups()
    power = " KMGT".index((prefix or " ").upper())
    return float(number.replace(",", "")) * float((1024 if binary else 1000) ** power)


def measure(bench: Bench) -> None:
    if not bench.wants_case(CASE):
        return
    with bench.case("in-place", CASE) as case:
        old, new, target = case.folder / "old", case.folder / "new", trees.empty(case.folder / "small")
        size = bench.scaled(GIB)
        synthetic.write_noise(old / "file", size)
        case.record("input", size=size, inserted=synthetic.write_rearranged(old / "file", new / "file"))
        binary, patch = bench.options.binary, case.folder / "patch"
        commands: dict[str, tuple[Command, Command]] = {
            "deltapack": (
                [binary, "pack", new, "--base", old, "-o", patch],
                [binary, "update", patch, "-C", target, "--in-place"],
            ),
            "rsync": (
                [*RSYNC, f"--only-write-batch={patch}", f"{new}/", f"{target}/"],
                [*RSYNC, f"--read-batch={patch}", f"{target}/"],
            ),
        }
        with small_file_system(target, size + FREE_SPACE) as inside:
            for tool in filter(bench.wants_tool, commands):
                with case.attempt(tool):
                    run([*inside, "cp", "-a", old / "file", target])
                    made, applied = (run([*inside, *command], memory=True) for command in commands[tool])
                    run([*inside, "cmp", new / "file", target / "file"])
                    case.record(tool, size=patch.stat().st_size, make_s=made.seconds)
                    case.record(tool, apply_s=applied.seconds, peak=applied.peak)
                    if tool == "deltapack":
                        said = partial(reported, applied.stderr)
                        case.record(tool, written=said(f"{SIZE} written"), spill=said(f"peak spill {SIZE}"))


COLUMNS: list[Column] = [
    ("Size", "size", megabytes),
    ("Inserted", "inserted", megabytes),
    ("Make", "make_s", seconds),
    ("Apply", "apply_s", seconds),
    ("Peak memory", "peak", mebibytes),
    ("Written", "written", mebibytes),
    ("Peak spill", "spill", mebibytes),
]


def tables(sheet: Sheet) -> Iterator[str]:
    rows = {"input": "the file", "deltapack": "deltapack update --in-place", "rsync": "rsync --inplace"}
    yield by_tool(sheet, CASE, rows, COLUMNS)


def targets(sheet: Sheet) -> Iterator[Target]:
    ours = partial(sheet, CASE, "deltapack")
    overhead = ours("size") / sheet(CASE, "input", "inserted")
    yield Target("Peak memory of an update in place", ours("peak"), "at most", 256 * MIB, mebibytes)
    yield Target("Its peak spill", ours("spill"), "at most", 64 * MIB, mebibytes)
    yield Target("Its pack against the inserted bytes", overhead, "at most", 1.05)
