"""Gathers the sections of the report, and splices them into a page between markers."""

import re
from collections.abc import Iterable, Mapping

from ..results import Results, Sheet
from ..suites import Suite
from . import targets
from .tables import label, literal, table

MARKED = re.compile(r"(<!-- measured: (\S+) -->\n).*?(<!-- end -->)", re.DOTALL)


def machine(results: Results) -> str:
    parts = results.live_parts()

    def distinct(values: Iterable[str]) -> str:
        return literal("; ".join(dict.fromkeys(values)))

    programs = dict.fromkeys(f"{name} {version}" for part in parts.values() for name, version in part.versions.items())
    rows = [
        ["Hardware", distinct(f"{part.cores} cores of {part.hardware}" for part in parts.values())],
        ["System", distinct(f"{part.system}, {part.storage}" for part in parts.values())],
        ["Programs", literal(", ".join(programs))],
        ["Date", distinct(name.partition("T")[0] for name in parts)],
    ]
    if any(part.small for part in parts.values()):
        rows.append(["**Warning**", "Some inputs were shrunk with `--small`, so the verdicts mean nothing."])
    return table(["Measured on", ""], rows, text_columns=2) if parts else ""


def sections(results: Results, suites: Mapping[str, Suite]) -> dict[str, str]:
    sheets = {name: Sheet(results, name) for name in suites}
    found = {
        "machine": machine(results),
        "targets": targets.render(target for name, suite in suites.items() for target in suite.targets(sheets[name])),
    }
    for name, suite in suites.items():
        # The cause holds the paths of one machine, so it stays in the results and the log.
        failed = (row for row in sheets[name].rows() if row.failure)
        notes = [f"**Failed:** {literal(row.case)}, {label(row.tool) or 'the whole case'}." for row in failed]
        found[name] = "\n\n".join(filter(None, [*suite.tables(sheets[name]), *notes]))
    return found


def splice(page: str, contents: Mapping[str, str]) -> str:
    marked = {match[2] for match in MARKED.finditer(page)}
    if odd := marked ^ contents.keys():
        raise ValueError(f"the page's markers do not match the report's sections: {', '.join(sorted(odd))}")
    return MARKED.sub(lambda match: f"{match[1]}\n{contents[match[2]] or 'Not measured.'}\n\n{match[3]}", page)
