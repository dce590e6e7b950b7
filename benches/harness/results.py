"""Figures, saved as they are measured, so that a run can be made in parts."""

import json
import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from pathlib import Path

# The tool of a failure that stopped a whole case.
WHOLE_CASE = ""


@dataclass
class Part:
    """One start of the benchmark: where it ran, and with what."""

    hardware: str
    cores: int
    system: str
    storage: str
    versions: dict[str, str]
    small: bool


@dataclass
class Row:
    """What one tool did in one case. Each figure has the id of the part that measured it."""

    suite: str
    case: str
    tool: str
    figures: dict[str, tuple[float, str]] = field(default_factory=dict)
    failure: str = ""
    failed_in: str = ""

    def merge(self, other: "Row") -> None:
        """Keeps the newer of each figure. A failure voids older figures, and newer ones void it."""
        self.failed_in, self.failure = max((self.failed_in, self.failure), (other.failed_in, other.failure))
        by_age = sorted([*self.figures.items(), *other.figures.items()], key=lambda figure: figure[1][1])
        self.figures = {metric: (value, part) for metric, (value, part) in by_age if part > self.failed_in}
        if self.figures:
            self.failure = ""


@dataclass(frozen=True)
class Figure:
    """A value, or NaN. `timed_in` holds the parts whose clocks went into it."""

    value: float = math.nan
    timed_in: frozenset[str] = frozenset()
    failed: bool = False

    @property
    def known(self) -> bool:
        return not math.isnan(self.value)

    def combine(self, other: "Figure", value: float) -> "Figure":
        return Figure(value, self.timed_in | other.timed_in, self.failed or other.failed)

    def __truediv__(self, other: "Figure") -> "Figure":
        return self.combine(other, self.value / other.value if other.value else math.nan)

    def __add__(self, other: "Figure") -> "Figure":
        return self.combine(other, self.value + other.value)

    def __sub__(self, other: "Figure") -> "Figure":
        return self.combine(other, self.value - other.value)


def least(figures: Iterable[Figure]) -> Figure:
    return min((figure for figure in figures if figure.known), key=lambda figure: figure.value, default=Figure())


class Results:
    """Parts have ids that sort by age, and a newer figure replaces an older one."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.parts: dict[str, Part] = {}
        self.rows: dict[tuple[str, str, str], Row] = {}
        if path.exists():
            self.merge(path)

    def merge(self, path: Path) -> None:
        try:
            saved = json.loads(path.read_bytes())
            self.parts |= {name: Part(**part) for name, part in saved["parts"].items()}
            for row in (Row(**fields) for fields in saved["rows"]):
                self.row(row.suite, row.case, row.tool).merge(row)
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise ValueError(f"{path} does not hold benchmark results: {error}") from error

    def row(self, suite: str, case: str, tool: str) -> Row:
        return self.rows.setdefault((suite, case, tool), Row(suite, case, tool))

    def live_parts(self) -> dict[str, Part]:
        used = {part for row in self.rows.values() for _, part in row.figures.values()}
        return {name: self.parts[name] for name in sorted(used)}

    def save(self) -> None:
        parts = json.dumps({name: asdict(part) for name, part in self.live_parts().items()}, indent=1)
        rows = ",\n".join(json.dumps(asdict(row)) for row in self.rows.values() if row.figures or row.failure)
        self.path.parent.mkdir(parents=True, exist_ok=True)
        unfinished = self.path.with_name(f"{self.path.name}.unfinished")
        unfinished.write_text(f'{{"parts": {parts},\n"rows": [\n{rows}\n]}}\n')
        unfinished.replace(self.path)


@dataclass
class Sheet:
    """One suite's results, for reading. Metrics whose names end in `_s` are times."""

    results: Results
    suite: str

    def rows(self) -> list[Row]:
        return [row for row in self.results.rows.values() if row.suite == self.suite and (row.figures or row.failure)]

    def cases(self, expected: Iterable[str] = ()) -> list[str]:
        """`expected`, measured or not, and then any others."""
        return list(dict.fromkeys([*expected, *(row.case for row in self.rows())]))

    def __call__(self, case: str, tool: str, metric: str) -> Figure:
        row, whole = (self.results.rows.get((self.suite, case, name)) for name in (tool, WHOLE_CASE))
        value, part = row.figures.get(metric, (math.nan, "")) if row else (math.nan, "")
        if any(found and found.failure and part <= found.failed_in for found in (row, whole)):
            return Figure(failed=True)
        if not part:
            return Figure()
        return Figure(value, frozenset([part] if metric.endswith("_s") else []))
