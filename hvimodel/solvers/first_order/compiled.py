"""`Statement` for finite sums, run by the kernels."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from hvimodel.arrays import Floats, Ints, Matrix, Sparse
from hvimodel.expr.functions import CODES
from hvimodel.kernels import layout, load
from hvimodel.problem.envelope import Envelope
from hvimodel.problem.linear import LinearMap
from hvimodel.problem.prox import Prox
from hvimodel.problem.row_sum import RowSum
from hvimodel.problem.sampling import Sampler
from hvimodel.problem.sums import FiniteSum, SampledRows
from hvimodel.problem.tape import Tape
from hvimodel.solvers.first_order.statement import Schedule, State, Statement

_MOST_FETCHED = 1 << 24  # numbers read


class Compiled:
    """It owns working memory, so each thread needs its own."""

    def __init__(self, prox: Prox, lower: FiniteSum, upper: FiniteSum | None = None) -> None:
        self._kernel = load("extragradient").advance
        self._packer = packer = _Packer()
        self._model = {
            "lower": packer.sum(lower),
            "upper": packer.sum(upper) if upper else 0,
            "prox": packer.prox(prox),
            "scratch": packer.room(layout.SCRATCH_VECTORS * len(prox.lower)),
        }

    def evaluate(self, z: Floats) -> Floats:
        arena, value = layout.Arena(), np.empty(len(z))
        state = arena.record(layout.STATE, anchor=arena.floats(z), lower_value=arena.address(value))
        self._kernel(arena.record(layout.RUN, state=state, count=-1, **self._model))
        return value

    def advance(self, state: State, schedule: Schedule) -> int:
        arena = layout.Arena()
        first, width = arena.address(state.vectors), state.vectors.strides[0]
        shared = layout.filled(
            layout.STATE,
            **{name: first + k * width for k, name in enumerate(State.VECTORS)},
            **{name: getattr(state, name) for name in State.NUMBERS},
        )
        run = arena.record(
            layout.RUN,
            state=arena.address(shared),
            steps=arena.floats(schedule.steps),
            count=len(schedule.refresh),
            rates=arena.floats(schedule.rates),
            betas=arena.floats(schedule.betas),
            refresh=arena.integers(schedule.refresh),
            uniforms=arena.floats(schedule.uniforms),
            width=schedule.uniforms.shape[1],
            alpha=schedule.alpha,
            averaged=schedule.averaged,
            backtracks=schedule.backtracking is not None,
            **(vars(schedule.backtracking) if schedule.backtracking else {}),
            **self._model,
        )
        anchors = self._kernel(run)
        for name in State.NUMBERS:
            setattr(state, name, shared[name].item())
        return anchors


class Fetching:
    """For sums whose rows lie on a cluster. The rows for the steps up to the next anchor come back with this one."""

    def __init__(self, prox: Prox, whole: FiniteSum, steps: int, random: np.random.Generator) -> None:
        self._prox, self._whole, self._steps, self._random = prox, whole, steps, random
        self._statement = Statement(prox, self)
        self._local: Compiled | None  # for the rows that came last
        self._drawn: dict[int, tuple[Ints, Floats, Sampler]]
        self._order()

    def evaluate(self, z: Floats) -> Floats:
        self._order()
        return self._whole(z)

    __call__ = evaluate

    def difference(self, y: Floats, w: Floats, uniforms: Floats) -> Floats:
        return self._whole.difference(y, w, uniforms)

    def advance(self, state: State, schedule: Schedule) -> int:
        for steps in np.split(np.arange(len(schedule.refresh)), np.flatnonzero(schedule.refresh[:-1]) + 1):
            if self._local is None:
                rows = list(self._whole.rows)
                for k, (picks, factors, sampler) in self._drawn.items():
                    rows[k] = SampledRows(
                        rows[k].term.rows(picks) * factors, replace(sampler, mass=np.ones(len(picks)))
                    )
                self._local = Compiled(self._prox, replace(self._whole, rows=tuple(rows)))
            own = {name: getattr(schedule, name)[steps] for name in ("rates", "betas", "uniforms")}
            self._local.advance(state, replace(schedule, refresh=steps < 0, **own))
            if schedule.refresh[steps[-1]]:
                self._statement.move_anchor(state)
        return int(schedule.refresh.sum())

    def _order(self) -> None:
        self._local, self._drawn = None, {}
        for k, (term, sampler) in enumerate((rows.term, rows.sampler) for rows in self._whole.rows):
            if sampler and not all(matrix.is_explicit for matrix in term.maps):
                count = min(self._steps * sampler.batch, _MOST_FETCHED * term.height // (2 * term.maps[0].stored) + 1)
                picks, factors = sampler.draw_many(self._random.random(count))
                self._drawn[k] = picks, factors, sampler
                term.order(picks)


class _Packer(layout.Arena):
    def sum(self, whole: FiniteSum) -> int:
        columns = rows = tapes = 0
        for term in whole.columns:
            pieces, sampler = self._pieces(term.transposed, by_rows=True), self._sampler(term.sampler)
            index = self.integers(term.index)
            columns = self.record(layout.COLUMNS, next=columns, pieces=pieces, sampler=sampler, index=index)
        for sampled in whole.rows:
            rows = self._rows(sampled, rows)
        for tape in whole.operator.tapes:
            tapes = self._tape(tape, tapes)
        linear = self._pieces(whole.operator.linear)
        return self.record(
            layout.SUM,
            size=whole.operator.size,
            offset=self.floats(whole.operator.offset),
            linear=linear,
            exact=linear if whole.exact is whole.operator.linear else self._pieces(whole.exact),
            columns=columns,
            rows=rows,
            tapes=tapes,
        )

    def prox(self, prox: Prox) -> int:
        simplices, cones, barriers = prox.simplices, prox.cones, prox.barriers
        dense = {}
        if own := prox.ellipsoid:
            dense = {"dense_index": self.integers(own.index), "dense_room": self.room(len(own.index))}
            dense |= {"inverse": self.matrix(own.inverse), "centre": self.address(own.centre)}
        return self.record(
            layout.PROX,
            size=len(prox.lower),
            lower=self.floats(prox.lower),
            upper=self.floats(prox.upper),
            entropic=prox.entropic,
            simplex_count=len(simplices),
            simplex_index=self.integers(simplices.index),
            simplex_starts=self.integers(simplices.starts),
            totals=self.floats(simplices.totals),
            cone_count=len(cones),
            cone_index=self.integers(cones.index),
            cone_starts=self.integers(cones.starts),
            barrier_count=len(barriers),
            barrier_index=self.integers(barriers.index),
            is_entropy=self.integers(barriers.is_entropy),
            weight=self.floats(barriers.weight),
            slope=self.floats(barriers.slope),
            shift=self.floats(barriers.shift),
            **dense,
        )

    def _pieces(self, matrix: LinearMap, by_rows: bool = False) -> int:
        """Unless single rows must be read, each core is taken in the order it is stored."""
        pieces = self.record(layout.PIECE, core=self.matrix(matrix.sparse)) if matrix.sparse.nnz else 0
        for block in matrix.blocks:
            flipped = not by_rows and _is_stored_by_columns(block.core)
            pieces = self.record(
                layout.PIECE,
                next=pieces,
                left=self._factor(block.left),
                core=self.matrix(block.core.T if flipped else block.core),
                right=self._factor(block.right),
                flipped=flipped,
                moved=self.room(block.core.shape[1]),
                anchor=self.room(block.core.shape[1]),
                total=self.room(block.core.shape[1 if by_rows else 0]),
            )
        return pieces

    def _factor(self, factor: Sparse) -> int:
        count = np.arange(factor.shape[0] + 1)
        is_identity = (
            factor.shape[0] == factor.shape[1]
            and np.array_equal(factor.indptr, count)
            and np.array_equal(factor.indices, count[:-1])
            and (factor.data == 1).all()
        )
        return 0 if is_identity else self.matrix(factor)

    def _sampler(self, sampler: Sampler) -> int:
        count, tables = len(sampler.mass), {}
        if sampler.power:
            tables = {"mass": self.floats(sampler.mass), "running": self.room(count)}
        elif np.ptp(sampler.mass):
            keep, other = sampler.alias
            tables = {
                "mass": self.floats(sampler.probabilities),
                "keep": self.floats(keep),
                "other": self.integers(other),
            }
        return self.record(
            layout.SAMPLER,
            count=count,
            batch=sampler.batch,
            first=sampler.first,
            power=sampler.power,
            picks=self.room(sampler.batch),
            factors=self.room(sampler.batch),
            **tables,
        )

    def _rows(self, rows: SampledRows, following: int) -> int:
        term, count = rows.term, rows.term.height
        names = ["weight", *["parameter"] * bool(np.any(term.parameter))]
        names += ["strength", "gain", "low", "high"] * isinstance(term, Envelope)
        return self.record(
            layout.ROWS,
            next=following,
            sampler=self._sampler(rows.sampler) if rows.sampler else 0,
            count=count,
            inputs=len(term.maps),
            scores=len(term.scores) if isinstance(term, RowSum) else 1,
            maps=self.integers([self._pieces(matrix, by_rows=True) for matrix in term.maps]),
            shifts=self.integers([self.floats(shift) if shift.any() else 0 for shift in term.shifts]),
            function=CODES.get(term.function, layout.SOFTMAX),
            room=self.room(layout.CHUNK * (1 + 4 * len(term.maps))),
            **{name: self.floats(np.broadcast_to(getattr(term, name), count)) for name in names},
        )

    def _tape(self, tape: Tape, following: int) -> int:
        return self.record(
            layout.TAPE,
            next=following,
            count=len(tape.ops),
            ops=self.integers(tape.ops),
            functions=self.integers(tape.functions),
            parameters=self.floats(tape.parameters),
            inputs=self.matrix(tape.inputs),
            links=self.matrix(tape.links),
            shift=self.floats(tape.shift),
            outputs=self.matrix(tape.outputs),
            values=self.room(len(tape.ops)),
        )


def _is_stored_by_columns(core: Matrix) -> bool:
    return core.format == "csc" if sp.issparse(core) else abs(core.strides[0]) < abs(core.strides[1])
