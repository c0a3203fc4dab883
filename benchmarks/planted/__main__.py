"""Solve generated models and compare each with its planted answer."""

import argparse
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

from benchmarks.planted.catalogue import FAMILIES, generate
from benchmarks.planted.scoring import Score, is_miss, misses, score, table
from benchmarks.planted.spelling import CHANGES
from hvimodel.options import CHOICES


def parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.planted", description=__doc__)
    parser.add_argument("--count", type=int, help="how many models, spread over the families (default 5000)")
    parser.add_argument("--family", action="append", choices=FAMILIES, metavar="NAME", help=", ".join(FAMILIES))
    parser.add_argument("--seed", type=int, help="each family's first seed; without --count, its only one")
    spelling = f"any of {', '.join(CHANGES)}, or none for plainly; by default the seed chooses"
    parser.add_argument("--spelling", nargs="*", choices=CHANGES, metavar="CHANGE", help=spelling)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--method", default="auto", choices=CHOICES["method"])
    parser.add_argument("--no-polish", action="store_true")
    parser.add_argument("--time-limit", type=float, default=30.0, metavar="SECONDS", help="for each model")
    parser.add_argument("--verbose", action="store_true", help="also say why each `inaccurate` model is so")
    parser.add_argument("--print", action="store_true", help="show the model of one --family and --seed")
    parser.add_argument("--write", type=Path, metavar="FILE.hvi", help="save that model")
    options = parser.parse_args(arguments)
    if (options.write or options.print) and (len(options.family or ()) != 1 or options.seed is None):
        parser.error("--print and --write need one --family and a --seed")
    if (options.count is not None and options.count < 1) or options.jobs < 1 or (options.seed or 0) < 0:
        parser.error("--count and --jobs must be positive, and --seed not negative")
    return options


def main(arguments: list[str] | None = None) -> int:
    options = parse(arguments)
    families = options.family or list(FAMILIES)
    if options.write or options.print:
        text = generate(families[0], options.seed, options.spelling).text()
        if options.write:
            options.write.write_text(text, encoding="utf-8")
        if options.print:
            print(text, end="")
        return 0
    count = options.count or (5000 if options.seed is None else len(families))
    names = [families[k % len(families)] for k in range(count)]
    seeds = [(options.seed or 0) + k // len(families) for k in range(count)]
    settings = {"method": options.method, "polish": not options.no_polish, "time_limit": options.time_limit}
    run, scores = partial(score, options=settings, changes=options.spelling), []
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for the workers
    with ProcessPoolExecutor(options.jobs, get_context("spawn")) as pool:
        for done in (pool.map if options.jobs > 1 else map)(run, names, seeds):
            scores.append(done)
            if done.grade in ("false", "raised") or (options.verbose and done.grade != "solved"):
                print(f"--family {done.family} --seed {done.seed}: {done.grade}: {done.note}", file=sys.stderr)
    return report(scores)


def report(scores: list[Score]) -> int:
    print(table(scores), end="\n\n")
    for family in dict.fromkeys(s.family for s in scores if is_miss(s)):
        print(f"Unsolved easy seeds of {family}:", *(s.seed for s in scores if s.family == family and is_miss(s)))
    slowest = max(scores, key=lambda s: s.seconds)
    print(
        f"{len(scores)} models in {sum(s.seconds for s in scores):.0f} s of processor time; "
        f"the slowest, {slowest.family} {slowest.seed}, took {slowest.seconds:.1f} s."
    )
    for miss in (missed := misses(scores)):
        print(f"Missed: {miss}.")
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
