"""Units, and how figures are written. A figure that was not measured is NaN."""

import math
from collections.abc import Callable

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30
KB, MB = 10**3, 10**6

Format = Callable[[float], str]


def digits(value: float) -> str:
    """At least three significant digits, and never an exponent."""
    places = max(0, 2 - math.floor(math.log10(abs(value)))) if value else 0
    return f"{value:,.{places}f}"


def count(value: float) -> str:
    return f"{value:,.0f}"


def exact_bytes(value: float) -> str:
    return f"{value:,.0f} B"


def kilobytes(value: float) -> str:
    return f"{digits(value / KB)} KB"


def megabytes(value: float) -> str:
    return f"{value / MB:,.2f} MB" if value >= MB else f"{digits(value / MB)} MB"


def mebibytes(value: float) -> str:
    return f"{digits(value / MIB)} MiB"


def seconds(value: float) -> str:
    return f"{digits(value)} s"


def milliseconds(value: float) -> str:
    return f"{digits(value * 1e3)} ms"


def microseconds(value: float) -> str:
    return f"{digits(value * 1e6)} µs"


def rate(value: float) -> str:
    return f"{digits(value / MB)} MB/s"


def times(value: float) -> str:
    return f"{digits(value)}×"


def percent(value: float) -> str:
    return f"{digits(value * 100)}%"


def yes_or_no(value: float) -> str:
    return "yes" if value else "no"
