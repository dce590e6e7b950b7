"""Lists, copies, compares and removes trees of files."""

import os
from collections.abc import Iterator
from pathlib import Path

from .process import Failed, run


def leaves(root: Path) -> Iterator[tuple[str, os.DirEntry[str]]]:
    """Everything below `root` but directories, with its name relative to `root`."""
    pending = [""]
    while pending:
        prefix = pending.pop()
        with os.scandir(root / prefix) as entries:
            for entry in entries:
                if entry.is_dir(follow_symlinks=False):
                    pending.append(f"{prefix}{entry.name}/")
                else:
                    yield prefix + entry.name, entry


def file_sizes(root: Path) -> dict[str, int]:
    """The regular files, in path order."""
    found = [(name, entry.stat().st_size) for name, entry in leaves(root) if entry.is_file(follow_symlinks=False)]
    return dict(sorted(found, key=lambda file: file[0].split("/")))


def remove(*paths: Path) -> None:
    try:
        run(["rm", "-rf", "--", *paths])
    except Failed:
        # A restored tree may hold directories that their owner cannot write to.
        run(["chmod", "-R", "u+rwX", "--", *filter(Path.exists, paths)])
        run(["rm", "-rf", "--", *paths])


def empty(path: Path) -> Path:
    remove(path)
    path.mkdir(parents=True)
    return path


def copy(source: Path, target: Path) -> Path:
    remove(target)
    target.parent.mkdir(parents=True, exist_ok=True)
    run(["cp", "-a", "--", source, target])
    return target


def require_same(expected: Path, actual: Path) -> None:
    """Compares two files, or the names, contents and symlinks of two trees.

    Metadata and empty directories are left out, since not every peer keeps them.
    """
    if not expected.is_dir():
        run(["cmp", "--quiet", "--", expected, actual])
        return
    odd = {name for name, _ in leaves(expected)} ^ {name for name, _ in leaves(actual)}
    if odd:
        raise Failed(f"the round trip lost or added {len(odd)} names, such as {min(odd)!r}")
    run(["diff", "--recursive", "--brief", "--new-file", "--no-dereference", "--", expected, actual])
