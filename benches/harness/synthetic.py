"""Seeded content for the cases that no real corpus covers."""

import random
import string
from collections.abc import Callable
from pathlib import Path

from .units import KIB, MIB

Content = Callable[[random.Random, int], bytes]


def repeat(unit: bytes, size: int) -> bytes:
    return (unit * (size // len(unit) + 1))[:size]


def prose(rng: random.Random, size: int) -> bytes:
    """Lines of made-up words: the ordinary content that the awkward kinds are compared with."""
    words = ["".join(rng.choices(string.ascii_lowercase, k=rng.randint(2, 9))) for _ in range(4096)]
    phrases = [" ".join(rng.choices(words, k=3)).encode() for _ in range(min(1 << 18, size // 16 + 1))]
    text = bytearray()
    while len(text) < size:
        text += b"\n".join(rng.choices(phrases, k=4096))
    return bytes(text[:size])


def two_letters(rng: random.Random, size: int) -> bytes:
    return rng.randbytes(size).translate(b"ab" * 128)


def similar_blocks(rng: random.Random, size: int) -> bytes:
    """One block over and over with a byte changed each time, so that every hash has a crowd of matches."""
    block = 512
    content = bytearray(repeat(rng.randbytes(block), size))
    for start in range(0, size - block, block):
        content[start + rng.randrange(block)] ^= rng.randrange(1, 256)
    return bytes(content)


CONTENTS: dict[str, Content] = {
    "prose": prose,
    "zeros": lambda _, size: bytes(size),
    "period-3": lambda _, size: repeat(b"abc", size),
    "period-257": lambda rng, size: repeat(rng.randbytes(257), size),
    "two-letters": two_letters,
    "similar-blocks": similar_blocks,
}


def write_versions(folder: Path, content: Content, size: int, count: int) -> None:
    """Files that each differ from the one before by a few short replacements of another length."""
    rng = random.Random(size)
    folder.mkdir(parents=True)
    current = bytearray(content(rng, size))
    for version in range(count):
        (folder / f"v{version}").write_bytes(current)
        for _ in range(8):
            at = rng.randrange(len(current))
            current[at : at + rng.randrange(32)] = rng.randbytes(rng.randrange(1, 32))


def write_noise(path: Path, size: int) -> None:
    rng = random.Random(size)
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        for start in range(0, size, MIB):
            file.write(rng.randbytes(min(MIB, size - start)))


def write_sparse(path: Path, size: int) -> None:
    """Forty islands of data, with a hole at each end."""
    rng = random.Random(size)
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        file.truncate(size)
        for island in range(1, 41):
            file.seek(size // 41 * island)
            file.write(rng.randbytes(256 * KIB))


def write_tiny_files(root: Path, count: int, per_folder: int) -> None:
    """Distinct files of a few dozen bytes."""
    rng = random.Random(count)
    for first in range(0, count, per_folder):
        folder = root / f"{first // per_folder:04}"
        folder.mkdir(parents=True)
        for number in range(first, min(count, first + per_folder)):
            with open(f"{folder}/{number:07}.txt", "wb", buffering=0) as file:
                file.write(b"record %d\nvalue %d\n" % (number, rng.getrandbits(64)))


def write_rearranged(old: Path, new: Path) -> int:
    """Writes `old` with insertions, deletions and moved blocks, and returns how many bytes it inserted."""
    size = old.stat().st_size
    rng = random.Random(size + 1)
    cuts = [0, *sorted(rng.sample(range(1, size), 63)), size]
    blocks = list(zip(cuts, cuts[1:], strict=False))
    for _ in range(8):
        moved = blocks.pop(rng.randrange(len(blocks)))
        blocks.insert(rng.randrange(len(blocks)), moved)
    inserted = 0
    new.parent.mkdir(parents=True, exist_ok=True)
    with old.open("rb") as source, new.open("wb") as target:
        for number, (start, end) in enumerate(blocks):
            edit = rng.randrange(1, size // 1024)
            if number % 4 == 1:
                inserted += target.write(rng.randbytes(edit))
            elif number % 4 == 3:
                start = min(end, start + edit)
            source.seek(start)
            target.write(source.read(end - start))
    return inserted
