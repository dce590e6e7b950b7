"""Changes a pack without packing it again: add, remove, merge and repack."""

import filecmp
import shutil
from collections.abc import Iterator
from pathlib import Path

from .. import trees
from ..process import Failed, Usage, run
from ..report.tables import by_tool
from ..report.targets import Target
from ..results import Sheet
from ..bench import Case, Bench
from ..units import megabytes, seconds, yes_or_no

STEPS = {
    "pack": "`pack` all versions at once",
    "add": "`add` the last to a pack of the others",
    "remove": "`remove` the first",
    "grow": "`add` them one by one",
    "repack": "`repack` that",
    "merge": "`merge` packs of the two halves",
    "copy": "copy those two packs with `cat`",
}


def measure(bench: Bench) -> None:
    for corpus in bench.corpora("releases"):
        with bench.case("edit", corpus.name) as case:
            names = [version.name for version in corpus.versions() if version.is_dir()]
            if len(names) < 2:
                raise Failed(f"{corpus.root} is not a series of directories, one for each version")
            Editor(case, trees.copy(corpus.root, case.folder / "versions"), names).measure()


class Editor:
    """Works on a copy of the corpus, so that any set of versions is a few renames away."""

    def __init__(self, case: Case, root: Path, names: list[str]) -> None:
        self.case, self.root, self.names = case, root, names
        self.deltapack = case.bench.deltapack

    def file(self, step: str) -> Path:
        return self.case.folder / f"{step}.dpk"

    def pack_some(self, names: list[str], step: str) -> Usage:
        some = trees.empty(self.case.folder / "some")
        for name in names:
            (self.root / name).rename(some / name)
        usage = self.deltapack("pack", some, "-o", self.file(step))
        for name in names:
            (some / name).rename(self.root / name)
        return usage

    def add(self, name: str, step: str) -> Usage:
        return self.deltapack("add", self.file(step), self.root / name, f"--as={name}")

    def add_last(self) -> Usage:
        shutil.copyfile(self.file("others"), self.file("add"))
        return self.add(self.names[-1], "add")

    def remove_first(self) -> Usage:
        shutil.copyfile(self.file("pack"), self.file("remove"))
        return self.deltapack("remove", self.file("remove"), "--", self.names[0])

    def restore(self, step: str) -> Path:
        tree = trees.empty(self.case.folder / "tree")
        self.deltapack("extract", self.file(step), "-C", tree)
        if step == "remove":
            if (tree / self.names[0]).exists():
                raise Failed(f"{self.names[0]} is still there")
            trees.copy(self.root / self.names[0], tree / self.names[0])
        trees.require_same(self.root, tree)
        return tree

    def record(self, step: str, usage: Usage) -> None:
        self.case.record(step, time_s=usage.seconds, size=self.file(step).stat().st_size)

    def measure(self) -> None:
        half = len(self.names) // 2
        for names, step in ((self.names[:-1], "others"), (self.names[:half], "early"), (self.names[half:], "late")):
            self.pack_some(names, step)
        shards = self.file("early"), self.file("late")
        jobs = {
            "pack": lambda: self.deltapack("pack", self.root, "-o", self.file("pack")),
            "add": self.add_last,
            "remove": self.remove_first,
            "merge": lambda: self.deltapack("merge", *shards, "-o", self.file("merge")),
            "copy": lambda: run(["cat", *shards], stdout=self.file("copy")),
        }
        for step, usage in self.case.race(jobs).items():
            with self.case.attempt(step):
                if step != "copy":
                    self.restore(step)
                self.record(step, usage)

        usage = sum((self.add(name, "grow") for name in self.names[1:]), self.pack_some(self.names[:1], "grow"))
        # Packing what comes out gives the very same entries, whatever metadata `add` gave each top directory.
        self.deltapack("pack", self.restore("grow"), "-o", self.file("fresh"))
        self.record("grow", usage)
        self.record("repack", self.deltapack("repack", self.file("grow"), "-o", self.file("repack")))
        self.case.record("repack", as_fresh=filecmp.cmp(self.file("repack"), self.file("fresh"), shallow=False))


def tables(sheet: Sheet) -> Iterator[str]:
    for corpus in sheet.cases():
        yield by_tool(sheet, corpus, STEPS, [("Time", "time_s", seconds), ("Size", "size", megabytes)])


def targets(sheet: Sheet) -> Iterator[Target]:
    add = sheet("releases", "add", "time_s") / sheet("releases", "pack", "time_s")
    grown = sheet("releases", "grow", "size") / sheet("releases", "pack", "size")
    yield Target("Time to add the last of `releases` against packing all", add, "at most", 1 / 3)
    yield Target("Size of `releases` added one by one against packed at once", grown, "at most", 1.25)
    yield Target("`repack` of that equals a fresh pack", sheet("releases", "repack", "as_fresh"), "", True, yes_or_no)
