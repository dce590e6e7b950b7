"""Packs each corpus with every archiver, reads single files back, and extracts it all."""

import random
import statistics
from collections.abc import Callable, Iterator
from functools import partial

from .. import trees
from ..archivers import OURS, PEERS, Archiver, Deltapack
from ..corpora import BUILDERS, Corpus
from ..process import Usage, run
from ..report.tables import Column, by_case, by_tool, literal
from ..report.targets import Target
from ..results import Figure, Sheet, least
from ..bench import Case, Bench
from ..units import MB, count, mebibytes, megabytes, milliseconds, seconds

ONE_THREAD = "deltapack-1-thread"
# Each of these takes many minutes over `snapshots`.
SLOW_ON_SNAPSHOTS = ("deltapack-best", "deltapack-classic", "tar.zst-19", "7z")


def measure(bench: Bench) -> None:
    for corpus in bench.corpora(*BUILDERS):
        with bench.case("archive", corpus.name) as case:
            case.record("input", files=len(corpus.files), size=sum(corpus.files.values()))
            readers = pack(case, corpus)
            get(case, corpus, readers)
            extract(case, corpus, readers)
            for tool in readers.keys() - case.failed:
                if (kept := bench.kept(corpus, tool)) and not kept.exists():
                    trees.copy(bench.shelf(corpus, tool), kept.with_name("unfinished")).rename(kept)
        if corpus.is_standard and corpus.name != "releases":
            trees.remove(bench.shelf(corpus))


def pack(case: Case, corpus: Corpus) -> dict[str, Archiver]:
    """Returns the tools that have an archive to read: those that packed, and peers that were kept."""
    bench = case.bench
    archivers = bench.archivers()
    skipped = SLOW_ON_SNAPSHOTS if corpus.name == "snapshots" and not bench.options.slow else ()
    chosen = [tool for tool in archivers if bench.wants_tool(tool) and tool not in skipped]

    def job(tool: str) -> Usage:
        return archivers[tool].pack(corpus.root, trees.empty(bench.shelf(corpus, tool)))

    # Whichever tool came first would otherwise pay for filling the page cache.
    run(["find", ".", "-type", "f", "-exec", "cat", "{}", "+"], cwd=corpus.root)
    packed = case.race({tool: partial(job, tool) for tool in chosen})
    for tool, usage in packed.items():
        size = archivers[tool].size(bench.shelf(corpus, tool))
        case.record(tool, size=size, pack_s=usage.seconds, peak=usage.peak)
    if ONE_THREAD in packed and "deltapack" in packed:
        # The same bytes need no round trip of their own.
        del packed[ONE_THREAD]
        with case.attempt(ONE_THREAD):
            trees.require_same(bench.shelf(corpus, "deltapack"), bench.shelf(corpus, ONE_THREAD))
            if bench.options.cores == 2:
                case.record(ONE_THREAD, against_two=True)
    for tool in case.failed:
        trees.remove(bench.shelf(corpus, tool))
    readers = {tool: archivers[tool] for tool in packed}
    for tool in PEERS:
        if tool not in chosen and (kept := bench.kept(corpus, tool)) and kept.exists():
            readers[tool] = archivers[tool]
            case.record(tool, size=archivers[tool].size(bench.archive(corpus, tool)))
    return readers


def sample(corpus: Corpus) -> list[str]:
    """Four files drawn evenly and seven by size, so that neither small nor large files decide alone."""
    rng = random.Random(1)
    names = list(corpus.files)
    return rng.choices(names, k=4) + rng.choices(names, list(corpus.files.values()), k=7)


def get(case: Case, corpus: Corpus, readers: dict[str, Archiver]) -> None:
    names = sample(corpus)
    timings: dict[str, dict[str, Usage]] = {}
    for name in dict.fromkeys(names):
        pipelines = {tool: reader.get(case.bench.shelf(corpus, tool), name) for tool, reader in readers.items()}
        for tool in pipelines.keys() - case.failed:
            with case.attempt(tool):
                run(*pipelines[tool], stdout=case.folder / "file")
                trees.require_same(corpus.root / name, case.folder / "file")
        jobs = {tool: partial(run, *pipeline) for tool, pipeline in pipelines.items()}
        timings[name] = case.race(jobs, rounds=21, share=1 / 20)
    for tool in readers:
        if tool not in case.failed:
            case.record(tool, get_s=statistics.median(timings[name][tool].seconds for name in names))


def extract(case: Case, corpus: Corpus, readers: dict[str, Archiver]) -> None:
    checked: set[str] = set()
    verifying: dict[str, list[float]] = {}

    def job(tool: str) -> Usage:
        folder, target = case.bench.shelf(corpus, tool), trees.empty(case.folder / "tree")
        usage = run(*readers[tool].extract(folder, target))
        if tool in OURS:
            verify = run([case.bench.options.binary, "verify", Deltapack.file(folder)])
            verifying.setdefault(tool, []).append(verify.seconds)
        if tool not in checked:
            trees.require_same(corpus.root, target)
            checked.add(tool)
        return usage

    for tool, usage in case.race({tool: partial(job, tool) for tool in readers}, share=1 / 2).items():
        verified = {"verify_s": statistics.median(verifying[tool])} if tool in verifying else {}
        case.record(tool, extract_s=usage.seconds, **verified)


COLUMNS: list[Column] = [
    ("Size", "size", megabytes),
    ("Pack", "pack_s", seconds),
    ("Peak memory", "peak", mebibytes),
    ("One file", "get_s", milliseconds),
    ("Extract all", "extract_s", seconds),
    ("Verify", "verify_s", seconds),
]


def tables(sheet: Sheet) -> Iterator[str]:
    corpora = {corpus: literal(corpus) for corpus in sheet.cases(BUILDERS)}
    yield by_case(sheet, "Corpus", corpora, "input", [("Files", "files", count), ("Size", "size", megabytes)])
    for corpus in corpora:
        yield by_tool(sheet, corpus, [*OURS, *PEERS], COLUMNS)


SIZE_BOUNDS = {
    ("deltapack", "Size"): {"releases": 9.6, "objects": 2.3, "binaries": 27.5, "single": 5.35, "snapshots": 87},
    ("deltapack-best", "Size with `--best`"): {"releases": 8.7, "objects": 1.9, "binaries": 25, "single": 5.0},
    ("deltapack-classic", "Classic size"): {"releases": 12.5, "objects": 3.2},
}


def targets(sheet: Sheet) -> Iterator[Target]:
    def each(figure: Callable[[str], Figure], *but: str) -> dict[str, Figure]:
        return {corpus: figure(corpus) for corpus in BUILDERS if corpus not in but}

    def against(tool: str, peer: str, metric: str, *but: str) -> dict[str, Figure]:
        return each(lambda corpus: sheet(corpus, tool, metric) / sheet(corpus, peer, metric), *but)

    def speedup(corpus: str) -> Figure:
        ratio = sheet(corpus, ONE_THREAD, "pack_s") / sheet(corpus, "deltapack", "pack_s")
        return ratio if sheet(corpus, ONE_THREAD, "against_two").known or ratio.failed else Figure()

    def to_fastest(corpus: str) -> Figure:
        return sheet(corpus, "deltapack", "extract_s") / least(sheet(corpus, peer, "extract_s") for peer in PEERS)

    def verify(corpus: str) -> Figure:
        return sheet(corpus, "deltapack", "verify_s") / sheet(corpus, "deltapack", "extract_s")

    for (tool, what), bounds in SIZE_BOUNDS.items():
        for corpus, bound in bounds.items():
            yield Target(f"{what}, `{corpus}`", sheet(corpus, tool, "size"), "at most", bound * MB, megabytes)
    fast = "deltapack-fast"
    yield Target("Pack time against git", against("deltapack", "git", "pack_s"), "at most", 0.5)
    yield Target("`--fast` time against tar with zstd -3", against(fast, "tar.zst-3", "pack_s"), "at most", 2)
    yield Target("`--fast` size against git", against(fast, "git", "size", "single"), "under", 1)
    yield Target("`--best` time against 7-Zip", against("deltapack-best", "7z", "pack_s"), "at most", 1)
    yield Target("Speed of 2 threads against 1", each(speedup), "at least", 1.7)
    yield Target("Time to one file against git", against("deltapack", "git", "get_s"), "at most", 1.25)
    yield Target("Extract time against the fastest peer", each(to_fastest, "binaries", "snapshots"), "at most", 1)
    to_git = against("deltapack", "git", "extract_s", "releases", "objects", "single")
    yield Target("Extract time against git", to_git, "at most", 1)
    yield Target("Verify time against extract", each(verify), "at most", 1)
