"""Millions of generated entries under a memory bound, and names that all have one CRC32."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from .. import trees
from ..process import Failed, Usage
from ..report.tables import Column, by_case
from ..report.targets import Target
from ..results import Figure, Sheet
from ..bench import Case, Bench
from ..units import MIB, count, mebibytes, microseconds
from . import many

# Each case's kind of names, and number of entries.
SHAPES = {
    "million": ("ordinary", 1_000_000),
    "ten-million": ("ordinary", 10_000_000),
    "distinct-crc": ("scrambled", 100_000),
    "one-crc": ("colliding", 100_000),
}
CASES = {"million": "ordinary", "ten-million": "ordinary", "distinct-crc": "distinct CRC32s", "one-crc": "one CRC32"}
MEMORY = 512 * MIB


def measure(bench: Bench) -> None:
    for name in filter(bench.wants_case, SHAPES):
        names, entries = SHAPES[name][0], bench.scaled(SHAPES[name][1])
        # The packer spills beside its output, and a spill to memory would not be one.
        with bench.case("scale", name, on_disk=True) as case:
            pack = case.folder / "scale.dpk"
            case.rust_bench("scale", names, str(entries), pack)
            jobs = {step: partial(bench.deltapack, step, pack) for step in ("list", "verify")}
            if names != "ordinary":
                jobs["extract"] = partial(extract, case, pack, entries)
            for step, job in jobs.items():
                for usage in case.race({"deltapack": job}, share=1 / 2).values():
                    case.record("deltapack", **{f"{step}_s": usage.seconds, f"{step}_peak": usage.peak})


def extract(case: Case, pack: Path, entries: int) -> Usage:
    out = trees.empty(case.bench.scratch / "extracted")
    usage = case.bench.deltapack("extract", pack, "-C", out)
    if sum(1 for _ in trees.leaves(out)) != entries:
        raise Failed("extract did not write one file for each entry")
    trees.remove(out)
    return usage


LOOKUPS: list[Column] = [
    ("Reads a lookup", "reads", count),
    ("At most", "most_reads", count),
    ("Lookup", "lookup_s", microseconds),
]


def tables(sheet: Sheet) -> Iterator[str]:
    yield by_case(sheet, "Names", CASES, "deltapack", many.COLUMNS + LOOKUPS)


def targets(sheet: Sheet) -> Iterator[Target]:
    def ratio(case: str, other: str, metric: str) -> Figure:
        return sheet(case, "deltapack", metric) / sheet(other, "deltapack", metric)

    growth = partial(ratio, "ten-million", "million")
    peaks = {step: sheet("ten-million", "deltapack", f"{step}_peak") for step in ("pack", "list", "verify")}
    colliding = {step: ratio("one-crc", "distinct-crc", f"{step}_s") for step in ("pack", "verify", "extract")}
    yield Target("Peak memory for 10 million entries, `--memory 512M`", peaks, "at most", 1.25 * MEMORY, mebibytes)
    yield Target("Time to pack 10 million entries against 1 million", growth("pack_s"), "at most", 12)
    yield Target("Reads a lookup in 10 million entries against 1 million", growth("reads"), "at most", 1)
    yield Target("Time for names with one CRC32 against distinct ones", colliding, "at most", many.NO_WORSE)
