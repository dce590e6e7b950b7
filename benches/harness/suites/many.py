"""Real directories with very many tiny files."""

from collections.abc import Iterator

from .. import synthetic, trees
from ..report.tables import Column, by_case
from ..report.targets import Target
from ..results import Sheet
from ..bench import Bench
from ..units import GIB, count, mebibytes, megabytes, seconds

# Each case's number of files, and how many share a directory.
SHAPES = {"tiny": (200_000, 1000), "spread": (1_000_000, 1000), "flat": (1_000_000, 1_000_000)}
CASES = {"tiny": "1,000 a directory", "spread": "1,000 a directory", "flat": "all in one directory"}
DEFAULT_MEMORY = GIB
# Two timings of the same work differ by this much, so "no worse" has to allow it.
NO_WORSE = 1.25


def measure(bench: Bench) -> None:
    for name in filter(bench.wants_case, SHAPES):
        with bench.case("many", name) as case:
            tree, pack, out = case.folder / "in", case.folder / "many.dpk", trees.empty(case.folder / "out")
            files, per_folder = map(bench.scaled, SHAPES[name])
            synthetic.write_tiny_files(tree, files, per_folder)
            steps = {
                "pack": bench.deltapack("pack", tree, "-o", pack),
                "list": bench.deltapack("list", pack),
                "verify": bench.deltapack("verify", pack),
                "extract": bench.deltapack("extract", pack, "-C", out),
            }
            trees.require_same(tree, out)
            case.record("deltapack", files=files, size=pack.stat().st_size)
            for step, usage in steps.items():
                case.record("deltapack", **{f"{step}_s": usage.seconds, f"{step}_peak": usage.peak})


COLUMNS: list[Column] = [("Files", "files", count), ("Size", "size", megabytes)]
for job in ("pack", "list", "verify", "extract"):
    COLUMNS += [(job.title(), f"{job}_s", seconds), ("Peak", f"{job}_peak", mebibytes)]


def tables(sheet: Sheet) -> Iterator[str]:
    yield by_case(sheet, "Layout", CASES, "deltapack", COLUMNS)


def targets(sheet: Sheet) -> Iterator[Target]:
    peaks = {name: sheet(name, "deltapack", "pack_peak") for name in CASES}
    steps = ("pack", "verify", "extract")
    flat = {step: sheet("flat", "deltapack", f"{step}_s") / sheet("spread", "deltapack", f"{step}_s") for step in steps}
    yield Target("Peak memory of packing tiny files", peaks, "at most", 1.25 * DEFAULT_MEMORY, mebibytes)
    yield Target("Time for a million files in one directory against in many", flat, "at most", NO_WORSE)
