"""Turns the statements of a model file into calls of the builder."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from hvimodel import data, limits
from hvimodel.data.headers import Declared
from hvimodel.errors import HviError, ModelError, OptionError
from hvimodel.expr.expression import lift
from hvimodel.expr.labels import Axis, suggestion
from hvimodel.expr.sets import make_set
from hvimodel.lang.evaluator import Evaluator, written_name
from hvimodel.lang.library import resolve_path
from hvimodel.lang.literals import unquote
from hvimodel.lang.overrides import Written, replacement
from hvimodel.lang.parser import parse
from hvimodel.lang.scope import Scope
from hvimodel.lang.syntax import Document, Syntax
from hvimodel.lang.values import Columns, depends_on_unknowns, is_ragged, operand, simple
from hvimodel.model.builder import ModelBuilder, parameter_value
from hvimodel.model.contents import Named
from hvimodel.model.domains import DOMAINS, Domain, box
from hvimodel.model.journal import Outcome
from hvimodel.model.layout import conformed, declared_layout
from hvimodel.model.levels import LevelBuilder, PlayerBuilder

_TOP = ("param", "set", "var", "let", "import", "level")
_IN_PLAYER = ("objective", "constraint", "let", "loop")


def open_document(path: Path) -> tuple[Document, tuple[str, ...]]:
    """A model file, and any warnings about how its text was read."""
    with data.collected_warnings() as found:
        text = data.read_text(path, limits.MODEL_FILE_BYTES)
    return Document(text, str(path), path.parent), tuple(found)


@dataclass(eq=False)
class Reading:
    """A model file, and what reading it again after an update can reuse. Statements are known by their offsets."""

    document: Document
    warnings: tuple[str, ...]
    tree: Syntax | None = None
    outcomes: dict[int, Outcome] = field(default_factory=dict)
    locals: dict[int, Any] = field(default_factory=dict)
    imports: dict[int, "Reading"] = field(default_factory=dict)


class Interpreter:
    """Reads one file. An imported file gets another interpreter, with the same scope."""

    def __init__(
        self, scope: Scope, reading: Reading, overrides: Mapping[str, Any], importer: "Interpreter | None" = None
    ) -> None:
        document = reading.document
        self.scope = scope
        self.builder: ModelBuilder = scope.builder
        self.document = document
        self.overrides = overrides
        self.chain: list[Interpreter] = [*(importer.chain if importer else []), self]
        self.reading = reading
        self.tree = reading.tree or parse(document)
        if self.builder._journal.changed:  # a model that is never updated need not hold its tree
            reading.tree = self.tree
        self.evaluator = Evaluator(scope, document)

    def run(self) -> None:
        self.builder._enter_warnings(self.reading.warnings)
        outer = self.scope.declared_later
        self.scope.declared_later = {
            statement.parts[1]: statement.parts[1].line
            for statement in self.tree.parts
            if statement.kind in ("param", "set", "var", "let")
        }
        for statement in self.tree.parts:
            self._repeat_or_carry_out(statement, None)
        self.scope.declared_later = outer

    def _repeat_or_carry_out(self, statement: Syntax, level: LevelBuilder | None) -> None:
        """After an update, a statement that mentions no changed name only repeats what it did."""
        if statement.kind == "level" or (statement.kind == "import" and _imports_models(statement.parts[1:])):
            self._carry_out(statement, level)
            return
        journal, size = self.builder._journal, self.builder._contents.size
        is_local = level is not None and statement.kind == "let"
        if (outcome := self.reading.outcomes.get(statement.at)) is not None:
            outcome.reads = outcome.reads or self._mentions(statement)
            if (
                "dual" not in outcome.reads
                and journal.renewed.isdisjoint(outcome.reads)
                and journal.repeats(outcome, size)
            ):
                if is_local:
                    self.scope.define_local(statement.parts[1].value, self.reading.locals[statement.at])
                return
        outer, journal.outcome = journal.outcome, Outcome(size, reads=outcome and outcome.reads)
        self.reading.outcomes[statement.at] = journal.outcome
        with data.collected_warnings() as found:
            self._carry_out(statement, level)
        if found:
            journal.commit(self.builder._enter_warnings, found)
        if is_local:
            self.reading.locals[statement.at] = self.scope.find(statement.parts[1].value)
            journal.renewed.add(statement.parts[1].value)
        journal.outcome = outer

    def _mentions(self, statement: Syntax) -> set[str]:
        if statement.kind == "import":  # an importer may read any parameter
            return set(self.builder.parameters)
        trees = [statement]
        if statement.kind in ("param", "set") and isinstance(given := self.overrides.get(statement.parts[1]), Written):
            trees.append(parse(given.document, "expr"))
        return {node.parts[0].value for tree in trees for node in tree.walk() if node.kind in ("name", "call")}

    def _carry_out(self, statement: Syntax, block: LevelBuilder | PlayerBuilder | None) -> None:
        try:
            self._check_place(statement, block)
            self.builder._journal.where = self.document.position(statement.at)
            getattr(self, f"_{statement.kind}")(block, *statement.parts)
        except HviError as error:
            raise self.evaluator.placed(error, statement.at) from None
        except RecursionError:
            raise self.evaluator.refusal(statement.at, "this is nested too deeply to work out") from None
        except MemoryError:
            raise self.evaluator.refusal(statement.at, "this is too large for the memory of this machine") from None

    def _check_place(self, statement: Syntax, block: Any) -> None:
        kind = statement.kind
        if block is not None and kind in _IN_PLAYER:
            return
        if block is None:
            misplaced, cause, hint = (
                kind not in _TOP,
                "belongs inside a level",
                "put it in lower { ... } or upper { ... }",
            )
        elif kind in _TOP:
            misplaced, cause = True, "cannot stand inside a block"
            hint = "is a } missing above?" if kind == "level" else "declare it at the top level; a let may be local"
        else:
            misplaced = isinstance(block, PlayerBuilder)
            cause, hint = "cannot stand inside a player", "a player holds one objective and its own constraints"
        if misplaced:
            word = {"loop": "for", "constraint": "subject to"}.get(kind, statement.parts[0])
            raise ModelError(f"`{word}` {cause}", hint=hint)

    def _value(self, node: Syntax) -> Any:
        return operand(self.evaluator.value(node))

    def _values(self, node: Syntax | None) -> tuple[Any, ...]:
        """Of a shape, or of a list of picks."""
        return () if node is None else tuple(self._value(part) for part in node.parts if isinstance(part, Syntax))

    def _axes(self, shape: Syntax | None) -> tuple[Any, ...]:
        sizes = self._values(shape)
        if any(isinstance(size, str) for size in sizes):
            raise ModelError("an axis is a size or a set, not a single label", hint='declare set S = ["a", "b"] first')
        return sizes

    def _given(self, kind: str, keyword: Any, name: Any, default: Syntax | None, axes: Declared | None = None) -> Any:
        if name in self.overrides:
            statement = Syntax(kind, [keyword, name, default], keyword.start_pos)
            trees = [each.tree for each in self.chain]
            return replacement(self.overrides[name], statement, trees, self.evaluator, axes)
        if default is None:
            strays = [other for other in self.overrides if other not in self.builder]
            note = (
                f"; {near.replace('did you mean', 'is it misspelt as')}" if (near := suggestion(name, strays)) else ""
            )
            raise ModelError(
                f"{kind} {name} has no value",
                hint=f"supply it with --set {name}=VALUE, or in Python with load(path, {name}=value){note}",
            )
        return self.evaluator.filling(default, axes)

    def _declare(self, kind: Any, name: Any, value: Any, replaceable: bool) -> None:
        self.builder._declare(name.value, Named(kind, value, self.builder._journal.where, from_file=replaceable))

    def _param(self, block: None, keyword: Any, name: Any, shape: Syntax | None, default: Syntax | None) -> None:
        layout = None if shape is None else declared_layout(self._axes(shape))
        axes = None if layout is None else [n if axis is None else axis for n, axis in zip(*layout, strict=True)]
        value = self._given("param", keyword, name, default, axes)
        if shape is not None or not _stays_as_it_is(value):
            value = parameter_value(name.value, lift(operand(value)), layout)
        self._declare("param", name, value, replaceable=True)

    def _set(self, block: None, keyword: Any, name: Any, default: Syntax | None) -> None:
        self._declare("set", name, make_set(operand(self._given("set", keyword, name, default))), replaceable=True)

    def _var(self, block: None, keyword: Any, name: Any, shape: Syntax | None, *attributes: Syntax) -> None:
        domains, start = [], None
        for word, value in (attribute.parts for attribute in attributes):
            if word == "in":
                domains.append(self._domain(value))
            elif word in (">=", "<="):
                bound = self._value(value)
                domains.append(box(bound, float("inf")) if word == ">=" else box(-float("inf"), bound))
            elif word == "start" and start is None:
                start = self._value(value)
            else:
                cause = "the start is given twice" if word == "start" else f"a variable has no attribute `{word}`"
                hint = f"write >= lo, <= hi, in DOMAIN or start = value; or, to define it, param {word} = ..."
                raise self.evaluator.refusal(word.start_pos, cause, hint)
        self.builder.var(name.value, self._axes(shape), domain=domains, start=start)

    def _domain(self, node: Syntax) -> Domain:
        if node.kind == "conditional":
            return self._domain(node.parts[0] if self.evaluator.holds(node.parts[2]) else node.parts[3])
        name = str(node.parts[0]) if node.kind in ("name", "call") else ""
        if name not in DOMAINS:
            hint = suggestion(name, DOMAINS) or "the domains are simplex, box(lo, hi), ball(radius) and l1_ball(radius)"
            raise self.evaluator.refusal(node.at, f"{f'`{name}`' if name else 'this'} is not a domain", hint)
        arguments, options = self.evaluator.arguments(name, node.parts[1:])
        return DOMAINS[name](*map(operand, arguments), **options)  # type: ignore[operator]

    def _let(self, block: Any, keyword: Any, name: Any, shape: Syntax | None, formula: Syntax) -> None:
        value = self.evaluator.value(formula)
        if block is not None:
            if shape is not None:
                value = conformed(lift(operand(value)), name, *declared_layout(self._axes(shape)))
            self.scope.define_local(name.value, simple(value))
        elif shape is None and _stays_as_it_is(value):
            self._declare("let", name, value, replaceable=False)
        else:
            self.builder.let(name.value, operand(value), None if shape is None else self._axes(shape))

    def _import(self, block: None, keyword: Any, *literals: Any) -> None:
        paths = [resolve_path(self.document.folder, unquote(literal)) for literal in literals]
        if _imports_models(literals):
            for literal, path in zip(literals, paths, strict=True):
                self._import_model(literal.start_pos, path)
            return
        from hvimodel.formats import import_files

        self._check_no_lower("the imported file declares one too")
        self.builder._journal.commit(self.builder._enter_import, import_files(self.builder, paths))
        self.builder.lower._open()

    def _import_model(self, at: int, path: Path) -> None:
        if at not in self.reading.imports:
            self.reading.imports[at] = Reading(*open_document(path))
        reading = self.reading.imports[at]
        if reading.document.folder != path.parent:  # the working directory has changed
            reading.document = replace(reading.document, folder=path.parent)
        files = [each.document.file for each in self.chain]
        if any(Path(file).resolve() == path.resolve() for file in files):
            raise ModelError("these files import each other in a circle: " + " -> ".join([*files, str(path)]))
        self.scope.imported += 1
        if len(files) > limits.IMPORT_DEPTH or self.scope.imported > limits.IMPORTED_FILES:
            raise ModelError(
                f"too many imports: the limit is {limits.IMPORTED_FILES} files, {limits.IMPORT_DEPTH} deep"
            )
        Interpreter(self.scope, reading, self.overrides, self).run()

    def _check_no_lower(self, cause: str) -> None:
        if levels := self.builder._contents.levels:
            place = f" (at {levels[0].where})" if levels[0].where else ""
            raise ModelError(
                f"the model already has a lower level{place}, and {cause}",
                hint="each further level is an upper { ... }",
            )

    def _level(self, block: None, keyword: Any, allowance: Syntax | None, body: Syntax) -> None:
        if keyword == "lower":
            self._check_no_lower("there can be only one")
            level = self.builder.lower
            level._open()
        elif not self.builder._contents.levels:
            raise ModelError("an upper level needs a lower level before it", hint="write lower { ... } first")
        else:
            level = self.builder.add_upper()
        if allowance is not None:
            self._allow(level, *allowance.parts)
        with self.scope.block():
            for statement in body.parts:
                self._repeat_or_carry_out(statement, level)

    def _allow(self, level: LevelBuilder, word: Any, amount: Syntax | None, percent: Any) -> None:
        if word != "within" or amount is None:
            cause = "within needs an allowance" if word == "within" else f"expected `{{`, but found `{word[:40]}`"
            raise self.evaluator.refusal(word.start_pos, cause, "write lower { ... } or lower within 1% { ... }")
        self.builder._journal.where = self.document.position(word.start_pos)
        try:
            level.within(**{"amount" if percent is None else "percent": self._value(amount)})
        except HviError as error:
            raise self.evaluator.placed(error, amount.at) from None

    def _run_block(self, body: Syntax, block: LevelBuilder | PlayerBuilder) -> None:
        with self.scope.block():
            for statement in body.parts:
                self._carry_out(statement, block)

    def _loop(self, block: LevelBuilder | PlayerBuilder, clauses: Syntax, body: Syntax) -> None:
        with closing(self.evaluator.bindings(clauses)) as steps:
            for _ in steps:
                self._run_block(body, block)

    def _objective(self, block: LevelBuilder | PlayerBuilder, keyword: Any, formula: Syntax) -> None:
        (block.minimize if keyword == "minimize" else block.maximize)(self._value(formula))

    def _saddle(self, block: LevelBuilder, keyword: Any, *parts: Any) -> None:
        sides = {parts[0].value: parts[1], parts[2].value: parts[3]}
        if set(sides) != {"min", "max"}:
            raise ModelError("a saddle has one min side and one max side", hint="write saddle min x max y: VALUE")
        block.saddle(self._value(parts[4]), min=self._values(sides["min"]), max=self._values(sides["max"]))

    def _player(self, block: LevelBuilder, keyword: Any, name: Any, index: Any, picks: Syntax, body: Syntax) -> None:
        title = unquote(name) if name.type == "STRING" else name.value
        player = block.player(title, self._values(picks), self._values(index))
        self._run_block(body, player)
        if (contents := player._holder()).goal is None:
            raise ModelError(f"player {contents.title} has no objective", hint="give it a minimize or a maximize")

    def _operator(self, block: LevelBuilder, keyword: Any, picks: Syntax, formula: Syntax) -> None:
        block.operator(self._values(picks), self._value(formula))

    def _constraint(self, block: Any, keyword: Any, to: Any, label: Syntax | None, formula: Syntax) -> None:
        if to != "to":
            raise ModelError("expected `subject to`")
        name, index = None, None
        if label is not None:
            subscripts = label.parts[2:] if label.kind == "index" else []
            name = written_name(label.parts[0] if subscripts else label)
            if name is None or not all(isinstance(part, Syntax) and part.kind != "slice" for part in subscripts):
                raise self.evaluator.refusal(label.at, "this cannot name a constraint", "write subject to cap[t]: ...")
            index = tuple(map(self._value, subscripts))
        block.subject_to(self.evaluator.constraint(formula), name, index)


def _imports_models(literals: Sequence[Any]) -> bool:
    return all(unquote(literal).lower().endswith(".hvi") for literal in literals)


def _stays_as_it_is(value: Any) -> bool:
    """Tables, sets and lists of lists of several lengths are not arrays, but a model may name them."""
    return isinstance(value, Columns | Axis) or (is_ragged(value) and not depends_on_unknowns(value))


def check_all_used(builder: ModelBuilder, overrides: Mapping[str, Any]) -> None:
    for name in overrides:
        named = builder._contents.names.get(name)
        if named is None:
            known = builder.parameters
            hint = suggestion(name, known) or "its params and sets are: " + (", ".join(known[:20]) or "none")
            raise OptionError(f"the model has no param or set `{name}` to replace", hint=hint)
        if not named.from_file:
            raise OptionError(f"`{name}` is a {named.kind}; only a param or a set can be replaced", named.where)
