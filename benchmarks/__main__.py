"""`python -m benchmarks`: hvimodel beside its peers, and against the machine's limits."""

import argparse
import math
import os
import sys
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import psutil

from benchmarks.case import Family, Setup, Skipped
from benchmarks.families import FAMILIES
from benchmarks.race import Rules, Slot, race, reference
from benchmarks.report import END, START, Entry, Report, cells, describe_machine
from benchmarks.worker import CLOCKS, Hosts

_RESERVED = 0.7  # the part of its time that a family keeps, whatever the earlier ones take
_THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS")


def main() -> None:
    options = _options()
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, str(options.threads)))
    families = [FAMILIES[name] for name in options.families or FAMILIES]
    setup = Setup(options.scale, options.data)
    if options.prepare:
        return _prepare(families, setup, options.cache)
    report = Report.load(options.json) if options.update or options.show else Report()
    if not options.show:
        report.machine = describe_machine(options.threads, options.clock)
        limits = options.time_limit, options.threads, int(options.memory * 1e9)
        rules = Rules(*limits, options.cache, options.only, options.clock, options.methods)
        with closing(Hosts()) as hosts:
            for family, slot in _schedule(families, 60 * options.minutes):
                report.families[family.name] = entry = Entry()
                for _ in _run(family, setup, rules, hosts, slot, entry):
                    if options.json:
                        report.save(options.json)
    for name, entry in report.families.items() if options.show else ():
        entry.rows = [] if entry.skipped else FAMILIES[name].judge(entry.runs)
    if options.write:
        report.write_into(options.write)
    elif not options.only:
        print(report.markdown())


def _schedule(families: list[Family], seconds: float) -> Iterator[tuple[Family, Slot]]:
    """Each family aims at its share of the time that is left, and may borrow from those that follow."""
    end, whole = time.monotonic() + seconds, sum(each.share for each in families)
    for place, family in enumerate(families):
        now, later = time.monotonic(), sum(each.share for each in families[place + 1 :])
        aim = now + (end - now) * family.share / (family.share + later)
        yield family, Slot(aim, max(aim, end - _RESERVED * seconds * later / whole) if seconds < math.inf else aim)


def _run(family: Family, setup: Setup, rules: Rules, hosts: Hosts, slot: Slot, entry: Entry) -> Iterator[None]:
    """Fills `entry`, and yields whenever there is more of it to save."""
    start = time.monotonic()
    try:
        cases = family.cases(setup)
        for place, case in enumerate(cases, 1):
            print(f"{family.name}: {case.name}", file=sys.stderr)
            for run in race(case, rules, hosts, Slot(*(start + (end - start) * place / len(cases) for end in slot))):
                print("  {:26}{:>18}{:>10}{:>11}  {}".format(*cells(run)), file=sys.stderr)
                entry.runs.setdefault(case.name, []).append(run)
                yield
        entry.rows = [] if rules.only else family.judge(entry.runs)
    except Exception as problem:  # one family's fault must not cost the rest of a long run
        entry.skipped = str(problem) if isinstance(problem, Skipped) else f"it failed with {problem!r}"
        print(f"{family.name}: skipped, {entry.skipped}", file=sys.stderr)
    yield


def _prepare(families: list[Family], setup: Setup, cache: Path) -> None:
    for family in families:
        try:
            for case in family.cases(setup):
                if case.reference:
                    reference(case, case.data(), cache)
                    print(f"{family.name}: {case.name}", file=sys.stderr)
        except Skipped as reason:
            print(f"{family.name}: skipped, {reason}", file=sys.stderr)


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("families", nargs="*", metavar="FAMILY", help=f"all by default: {', '.join(FAMILIES)}")
    add("--data", type=Path, metavar="DIR", help="the folder that holds mps/, qp/, efg/, tntp/, grids/ and metabolism/")
    add("--scale", type=_positive, default=1.0, help="multiply sizes by this, for a smoke test")
    add("--only", action="append", default=[], metavar="NAME", help="hvimodel, method, peer, or a contender's name")
    add("--methods", action="store_true", help="also compare `auto` with each of the paper's methods")
    add("--clock", choices=list(CLOCKS), default="wall", help="processor time suits a busy machine, with --threads 1")
    add("--time-limit", type=_positive, default=60.0, metavar="SECONDS", help="for each attempt (60)")
    add("--minutes", type=_positive, default=math.inf, help="shorten the limits as needed to end in this time")
    add("--threads", type=int, default=psutil.cpu_count(), help="for each contender (all cores)")
    add("--memory", type=_positive, default=16.0, metavar="GB", help="each contender's address space (16)")
    add("--json", type=Path, metavar="FILE", help="save the results here after every run")
    add("--update", action="store_true", help="keep the other families' results in the --json file")
    add("--show", action="store_true", help="run nothing, and make the table from the --json file")
    add("--write", type=Path, metavar="PAGE", help="put the table between the markers of this Markdown file")
    add("--prepare", action="store_true", help="only compute the reference answers")
    add("--cache", type=Path, default=Path("build/references"), metavar="DIR", help="where reference answers are kept")
    options = parser.parse_args()
    if unknown := [name for name in options.families if name not in FAMILIES]:
        parser.error(f"no family is named {unknown[0]}; they are {', '.join(FAMILIES)}")
    if options.threads < 1:
        parser.error("--threads must be at least 1")
    if (options.update or options.show) and not (options.json and options.json.is_file()):
        parser.error("--update and --show need --json with the file of an earlier run")
    if options.write:
        text = options.write.read_text(encoding="utf-8") if options.write.is_file() else ""
        if text.count(START) != 1 or text.count(END) != 1:
            parser.error(f"{options.write} must hold the lines {START} and {END}")
    return options


def _positive(text: str) -> float:
    if not float(text) > 0:
        raise argparse.ArgumentTypeError("must be above 0")
    return float(text)


if __name__ == "__main__":
    main()
