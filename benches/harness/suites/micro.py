"""The inner loops, timed inside one process."""

from collections.abc import Iterator

from .. import trees
from ..process import Failed
from ..report.tables import Column, by_tool
from ..report.targets import Target
from ..results import Sheet
from ..bench import Bench
from ..units import exact_bytes, microseconds, milliseconds, rate

CODECS = {"pieces": "pieces", "qbsdiff": "bsdiff, by qbsdiff"}
CODEC_COLUMNS: list[Column] = [
    ("Delta", "size", exact_bytes),
    ("Encode", "encode_s", milliseconds),
    ("Decode", "decode_s", milliseconds),
]
LOOPS = {"sketch": "sketch a file", "by-name": "look up a name", "by-id": "look up an id", "absent": "miss a name"}
LOOP_COLUMNS: list[Column] = [("Time", "time_s", microseconds), ("Speed", "rate", rate)]


def measure(bench: Bench) -> None:
    for corpus in bench.corpora("binaries"):
        with bench.case("micro", corpus.name) as case:
            pair = corpus.versions()[:2]
            if len(pair) < 2:
                raise Failed(f"{corpus.root} is not a series of versions, each a directory or each a file")
            for number, version in enumerate(pair):
                if version.is_dir():
                    sizes = trees.file_sizes(version)
                    pair[number] = version / max(sizes, key=sizes.__getitem__, default="")
            case.rust_bench("micro", *pair)


def tables(sheet: Sheet) -> Iterator[str]:
    for case in sheet.cases():
        yield by_tool(sheet, case, CODECS, CODEC_COLUMNS)
        yield by_tool(sheet, case, LOOPS, LOOP_COLUMNS)


def targets(sheet: Sheet) -> Iterator[Target]:
    size = sheet("binaries", "pieces", "size") / sheet("binaries", "qbsdiff", "size")
    speed = sheet("binaries", "qbsdiff", "encode_s") / sheet("binaries", "pieces", "encode_s")
    yield Target("Size of a pieces delta against bsdiff, on executables", size, "at most", 1.03)
    yield Target("Its speed against bsdiff", speed, "at least", 10)
