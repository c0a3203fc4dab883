"""A run's results, saved as they come, and the Markdown made from them."""

import json
import math
import platform
import re
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Self

import psutil

from benchmarks.case import Row, Run, Runs
from benchmarks.verdicts import auto_against_methods, megabytes, timing

START, END = "<!-- results: start -->", "<!-- results: end -->"
_PACKAGES = ("numpy", "scipy", "cvxpy", "clarabel", "highspy", "piqp", "scs", "osqp", "ortools")
_VERDICTS = {True: "yes", False: "**no**", None: "**not shown**"}


@dataclass
class Entry:
    """One family's results."""

    runs: Runs = field(default_factory=dict)
    rows: list[Row] = field(default_factory=list)
    skipped: str = ""


@dataclass
class Report:
    machine: str = ""
    families: dict[str, Entry] = field(default_factory=dict)

    @classmethod
    def load(cls, path: Path) -> Self:
        saved = json.loads(path.read_text(encoding="utf-8"))
        families = {
            name: Entry(
                {case: [Run(**run) for run in runs] for case, runs in entry["runs"].items()},
                [Row(*row) for row in entry["rows"]],
                entry["skipped"],
            )
            for name, entry in saved["families"].items()
        }
        return cls(saved["machine"], families)

    def save(self, path: Path) -> None:
        _write(path, json.dumps(asdict(self), indent=1))

    def markdown(self) -> str:
        rows = []
        for name, entry in self.families.items():
            rows += [Row(f"`{name}`", entry.skipped, "", "", "", None)] if entry.skipped else entry.rows
            by_hand = {case: runs for case, runs in entry.runs.items() if any(run.role == "method" for run in runs)}
            rows += [auto_against_methods(f"{case}: `auto`", runs) for case, runs in by_hand.items()]
        header = ("case", "hvimodel", "against", "ratio", "target", "met")
        return f"{self.machine}\n\n{_table(header, ((*row[:-1], _VERDICTS[row.met]) for row in rows))}"

    def write_into(self, page: Path) -> None:
        before, rest = page.read_text(encoding="utf-8").split(START)
        _write(page, f"{before}{START}\n{self.markdown()}\n{END}{rest.split(END)[1]}")


def describe_machine(threads: int, clock: str) -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    installed = {(each.name or "").lower(): each.version for each in metadata.distributions()}
    versions = ", ".join(f"{name} {installed[name]}" for name in _PACKAGES if name in installed)
    return (
        f"{model[1] if model else platform.machine()}, {psutil.cpu_count()} cores, "
        f"{psutil.virtual_memory().total / 1e9:.0f} GB, {platform.system()}; {clock} time; threads: {threads}. "
        f"Python {platform.python_version()}, {versions}."
    )


def cells(run: Run) -> tuple[str, ...]:
    error = "" if run.error is None else f"{run.error:.0e}" if math.isfinite(run.error) else "no point"
    time = re.sub(", error.*", ")", timing(run))
    return run.contender, time, error, megabytes(run.peak_bytes) if run.peak_bytes else "", run.note


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(" ".join(c.replace("|", "/").split()) for c in line) + " |" for line in lines)


def _write(path: Path, text: str) -> None:
    unfinished = path.with_name(path.name + ".part")
    unfinished.write_text(text, encoding="utf-8")
    unfinished.replace(path)
