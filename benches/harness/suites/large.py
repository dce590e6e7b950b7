"""Files of gigabytes, and content that tends to make delta encoders crawl."""

import os
import random
import statistics
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from .. import synthetic, trees
from ..process import Usage, run
from ..report.tables import Column, by_case, by_tool
from ..report.targets import Target
from ..results import Figure, Sheet
from ..bench import Case, Bench
from ..units import GIB, KIB, MIB, mebibytes, megabytes, milliseconds, percent, seconds

FILES = {"sparse": "one sparse file", "noise": "one random file", "twins": "two random files that differ by 1 KiB"}
CASES = [*FILES, "awkward"]
# Far more than any kind of content should take, and little enough that a crawl does not hold up the run.
GIVE_UP_SECONDS = 180


def measure(bench: Bench) -> None:
    for name, job in (("sparse", sparse), ("noise", noise), ("twins", twins)):
        if bench.wants_case(name):
            with bench.case("large", name, on_disk=True) as case:
                job(case, case.folder / "in", case.folder / "large.dpk")
    if bench.wants_case("awkward"):
        for name, content in synthetic.CONTENTS.items():
            with bench.case("large", name) as case:
                awkward(case, content)


def pack_once(case: Case, tree: Path, pack: Path) -> Usage:
    pack.unlink(missing_ok=True)
    # Input that is still on its way to the disk would be charged to the pack's own sync.
    run(["sync", "--file-system", tree])
    return case.bench.deltapack("pack", tree, "-o", pack)


def round_trip(case: Case, tree: Path, pack: Path, packing: Usage) -> Path:
    """Records the figures that all the large files share, and returns the extracted tree."""
    bench, out = case.bench, case.folder / "out"
    sizes = trees.file_sizes(tree)
    extracting = bench.deltapack("extract", pack, "-C", trees.empty(out))
    trees.require_same(tree, out)

    name = max(sizes)
    rng, part, times = random.Random(1), case.folder / "part", []
    with (tree / name).open("rb") as file:
        for first in (rng.randrange(sizes[name] - 4 * KIB) for _ in range(11)):
            get = ["get", str(pack), name, f"--range={first}-{first + 4 * KIB - 1}"]
            times.append(run([bench.options.binary, *get], stdout=part).seconds)
            (case.folder / "expected").write_bytes(os.pread(file.fileno(), 4 * KIB, first))
            trees.require_same(case.folder / "expected", part)
    case.record("deltapack", input=sum(sizes.values()), size=pack.stat().st_size, range_s=statistics.median(times))
    case.record("deltapack", pack_s=packing.seconds, extract_s=extracting.seconds, peak=(packing + extracting).peak)
    return out


def sparse(case: Case, tree: Path, pack: Path) -> None:
    synthetic.write_sparse(tree / "file", case.bench.scaled(10 * GIB))
    out = round_trip(case, tree, pack, pack_once(case, tree, pack))
    before, after = ((folder / "file").stat().st_blocks * 512 for folder in (tree, out))
    case.record("deltapack", allocated_before=before, allocated_after=after)


def noise(case: Case, tree: Path, pack: Path) -> None:
    synthetic.write_noise(tree / "file", case.bench.scaled(GIB))

    def copy() -> Usage:
        target = case.folder / "copy"
        target.unlink(missing_ok=True)
        run(["sync", "--file-system", tree])
        return run(["cp", "--reflink=never", tree / "file", target]) + run(["sync", target])

    timed = case.race({"deltapack": partial(pack_once, case, tree, pack), "cp": copy}, share=2)
    if "cp" in timed:
        case.record("cp", pack_s=timed["cp"].seconds)
    if "deltapack" in timed:
        round_trip(case, tree, pack, timed["deltapack"])


def twins(case: Case, tree: Path, pack: Path) -> None:
    size = case.bench.scaled(3 * GIB)
    synthetic.write_noise(tree / "a", size)
    with trees.copy(tree / "a", tree / "b").open("r+b") as file:
        file.seek(size // 3)
        file.write(random.Random(1).randbytes(KIB))
    round_trip(case, tree, pack, pack_once(case, tree, pack))
    case.record("deltapack", one_file=size)


def awkward(case: Case, content: synthetic.Content) -> None:
    """Small, medium and chunked files take different paths through the packer, so there are some of each."""
    bench, tree, pack = case.bench, case.folder / "in", case.folder / "awkward.dpk"
    synthetic.write_versions(tree / "unchunked" / "small", content, 64 * KIB, count=16)
    synthetic.write_versions(tree / "unchunked" / "medium", content, bench.scaled(4 * MIB), count=2)
    synthetic.write_versions(tree / "chunked", content, bench.scaled(72 * MIB), count=2)
    for tool, source, options in (("deltapack", tree, []), ("deltapack-best", tree / "unchunked", ["--best"])):
        if bench.wants_tool(tool):
            with case.attempt(tool):
                usage = bench.deltapack("pack", source, "-o", pack, *options, timeout=GIVE_UP_SECONDS)
                bench.deltapack("extract", pack, "-C", trees.empty(case.folder / "out"))
                trees.require_same(source, case.folder / "out")
                total = sum(trees.file_sizes(source).values())
                case.record(tool, input=total, size=pack.stat().st_size, pack_s=usage.seconds, peak=usage.peak)


COLUMNS: list[Column] = [
    ("Input", "input", megabytes),
    ("Size", "size", megabytes),
    ("Pack", "pack_s", seconds),
    ("Extract", "extract_s", seconds),
    ("Peak memory", "peak", mebibytes),
    ("A range of 4 KiB", "range_s", milliseconds),
]


def tables(sheet: Sheet) -> Iterator[str]:
    yield by_case(sheet, "Files", FILES, "deltapack", COLUMNS)
    yield by_tool(sheet, "noise", {"deltapack": "deltapack", "cp": "`cp`, then `sync`"}, [("Time", "pack_s", seconds)])
    contents = {name: name for name in synthetic.CONTENTS}
    yield by_case(sheet, "Content", contents, "deltapack", COLUMNS)
    yield by_case(sheet, "Content, with `--best`", contents, "deltapack-best", COLUMNS)


def targets(sheet: Sheet) -> Iterator[Target]:
    def ratio(case: str, above: str, below: str) -> Figure:
        return sheet(case, "deltapack", above) / sheet(case, "deltapack", below)

    holes = ratio("sparse", "allocated_after", "allocated_before")
    copying = sheet("noise", "deltapack", "pack_s") / sheet("noise", "cp", "pack_s")
    yield Target("Disk space of a sparse file after a round trip against before", holes, "at most", 1.05)
    yield Target("Time to pack random data against `cp` and `sync`", copying, "at most", 2)
    yield Target("Growth of random data", ratio("noise", "size", "input") - Figure(1), "under", 0.001, percent)
    yield Target("Size of two near-identical files against one", ratio("twins", "size", "one_file"), "at most", 1.01)
    for tool, what in (("deltapack", "Time to pack awkward content"), ("deltapack-best", "The same with `--best`")):
        kinds = (name for name in synthetic.CONTENTS if name != "prose")
        slowdown = {name: sheet(name, tool, "pack_s") / sheet("prose", tool, "pack_s") for name in kinds}
        yield Target(f"{what} against prose", slowdown, "at most", 3)
