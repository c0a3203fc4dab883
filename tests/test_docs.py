"""The manual's code runs, its shown output is true, and its links lead somewhere.

A page's blocks run in order, in a scratch folder that holds a copy of the examples. A block marked
`title="NAME"` is saved there under that name first.
"""

import inspect
import re
import shlex
import shutil
from pathlib import Path

import pytest

import hvimodel as hvi
from hvimodel import lowlevel
from hvimodel.model import levels, vocabulary

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^```(\w*)([^\n]*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
# The wording of messages, and figures that depend on rounding or on the clock.
MESSAGE = re.compile(r"^(optimal|inaccurate|infeasible|unbounded|hint|\S+:\d+:\d+):.*")
VOLATILE = re.compile(r"(?<=:) [\d,]+ iterations?, .*|(\de-\d\d|\b0)(?=( +(proved|sampled))?$)")
FAILURE = re.compile(r"^(inaccurate|local|infeasible|unbounded|hvi|\S+:\d+:\d+):|\"ok\": false", re.MULTILINE)


def steady_lines(text):
    lines = (VOLATILE.sub("", MESSAGE.sub(r"\1", line)).split() for line in text.splitlines())
    return [" ".join(words) for words in lines if words]


def check_model(path, refused):
    if refused:
        with pytest.raises(hvi.HviError):
            hvi.load(path).solve()
    else:
        result = hvi.load(path).solve()
        assert result.status == "optimal", f"{result.message}\n{path.read_text(encoding='utf-8')}"


def check_console(code, run_hvi):
    """Each line shown is printed, in that order. "..." stands for lines left out."""
    for session in re.split(r"^\$ ", code.replace("\\\n", " "), flags=re.MULTILINE)[1:]:
        command, _, shown = session.partition("\n")
        if command.startswith("hvi "):
            done = run_hvi(*shlex.split(command, comments=True)[1:])
            assert (done.status != 0) == bool(FAILURE.search(shown)), f"{command}\n{done.out}{done.err}"
            printed = iter(steady_lines(done.out + done.err))
            for line in steady_lines(shown):
                assert line == "..." or line in printed, f"{command} does not print {line!r}:\n{done.out}{done.err}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks(page, tmp_path, monkeypatch, run_hvi):
    for folder in ("examples", "benchmarks", "docs", "grammar"):
        if (ROOT / folder).is_dir():
            shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("__pycache__"))
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    namespace = {"__name__": "__main__"}
    for block in FENCE.finditer(text):
        language, marks, code = block.groups()
        title = re.search(r'title="(.+?)"', marks)
        path = Path(title[1] if title else "model.hvi")
        if title or language == "hvi":
            path.write_text(code, encoding="utf-8")
        if language == "hvi" and "unsolved" not in marks.split():
            check_model(path, refused="error" in marks.split())
        elif language == "python":
            padding = "\n" * text.count("\n", 0, block.start(3))  # so that a traceback points into the page
            exec(compile(padding + code, str(page), "exec"), namespace)
        elif language == "console":
            check_console(code, run_hvi)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", page.read_text(encoding="utf-8")))
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_links_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_the_readme_shows_the_example_that_it_solves():
    model = next(block[3] for block in FENCE.finditer(PAGES[0].read_text(encoding="utf-8")) if block[1] == "hvi")
    assert model in (ROOT / "examples/nearest_equilibrium.hvi").read_text(encoding="utf-8")


def test_the_manual_names_every_function_of_the_language():
    manual = (ROOT / "docs/language.md").read_text(encoding="utf-8")
    spelt_as_syntax = {"Expression", "between"}
    names = set(vocabulary.__all__) - spelt_as_syntax
    assert [name for name in sorted(names) if not re.search(rf"`(in )?{name}[`(]", manual)] == []


def public_callables():
    names = [getattr(module, name) for module in (hvi, lowlevel) for name in module.__all__]
    for each in filter(callable, [*names, levels.LevelBuilder, levels.PlayerBuilder]):
        yield each
        if inspect.isclass(each) and not issubclass(each, Exception):
            members = inspect.getmembers(each, lambda member: callable(member) or isinstance(member, property))
            yield from (getattr(member, "fget", member) for name, member in members if not name.startswith("_"))


def test_every_public_name_documents_its_parameters():
    # Users never call these, and the errors' arguments are HviError's.
    exempt = {hvi.Expression, hvi.Model.node_of, levels.LevelBuilder, levels.PlayerBuilder}
    exempt |= {hvi.ModelError, hvi.DataError, hvi.OptionError}
    missing = []
    for each in public_callables():
        text = inspect.getdoc(each)
        assert text, each
        described = {name for head in re.findall(r"^(\S.*)\n    ", text, re.MULTILINE) for name in heads(head)}
        wanted = [] if each in exempt else inspect.signature(each).parameters
        # `extra` only catches an axis that was given by position.
        wanted = [name for name in wanted if name not in ("self", "extra") and not name.startswith("_")]
        missing += [f"{each.__qualname__}: {name}" for name in wanted if name not in described]
    assert not missing, ", ".join(missing)


def heads(line):
    """The names in a line such as `lo, hi : float` or `*parts`."""
    return re.findall(r"\w+", line.partition(":")[0])
