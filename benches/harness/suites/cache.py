"""Reads many versions of one large file through the piece cache."""

from collections.abc import Iterator

from ..report.tables import Column, by_tool
from ..report.targets import Target
from ..results import Sheet
from ..bench import Bench
from ..units import MB, count, megabytes, milliseconds

CASE = "versions"
ROWS = {
    "version": "one version",
    "deltas": "the pack, less one version",
    "forwards": "read all, oldest first",
    "backwards": "read all, newest first",
    "first": "fetch the start of the chain",
    "deepest": "fetch the deepest",
}
COLUMNS: list[Column] = [
    ("Size", "size", megabytes),
    ("Depth", "depth", count),
    ("Time", "time_s", milliseconds),
    ("Memory held after", "held", megabytes),
    ("Peak heap", "peak", megabytes),
]


def measure(bench: Bench) -> None:
    if bench.wants_case(CASE):
        with bench.case("cache", CASE) as case:
            case.rust_bench("cache", str(bench.scaled(30 * MB)), case.folder / "versions.dpk")


def tables(sheet: Sheet) -> Iterator[str]:
    yield by_tool(sheet, CASE, ROWS, COLUMNS)


def targets(sheet: Sheet) -> Iterator[Target]:
    ideal = sheet(CASE, "version", "size") + sheet(CASE, "deltas", "size")
    held = {order: sheet(CASE, order, "held") / ideal for order in ("forwards", "backwards")}
    deepest = sheet(CASE, "deepest", "time_s") / sheet(CASE, "first", "time_s")
    yield Target("Memory held for 50 versions against one plus the deltas", held, "at most", 1.25)
    yield Target("Time to fetch the deepest version against the first", deepest, "at most", 1.5)
