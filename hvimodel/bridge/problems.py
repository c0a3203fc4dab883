"""CVXPY's problems as the levels of a model."""

from typing import Any

from hvimodel.bridge.affine import aligned
from hvimodel.bridge.atoms import refusal
from hvimodel.bridge.constraints import CONES, RELATIONS, split
from hvimodel.bridge.model import CvxpyModel
from hvimodel.bridge.names import free_name, is_cvxpy
from hvimodel.bridge.translation import Translation
from hvimodel.data import collected_warnings
from hvimodel.errors import ModelError
from hvimodel.expr.caller import located
from hvimodel.model import vocabulary as hvi
from hvimodel.model.journal import paused_collector
from hvimodel.model.levels import LevelBuilder
from hvimodel.result.record import dual_key


@located
def from_cvxpy(lower: Any, *uppers: Any) -> CvxpyModel:
    """A model whose levels are CVXPY problems.

    Parameters
    ----------
    lower : cvxpy.Problem or objective
        The lower level. Its parameters are read with their present values, and CVXPY's objects are left unchanged.
    *uppers : cvxpy.Problem or objective
        Each selects among the solutions of the levels before it.

    Returns
    -------
    Model
        Its results can be indexed by CVXPY's variables, expressions and constraints.

    Raises
    ------
    ModelError
        For an integer, complex or semidefinite part, or an atom that has no counterpart.
    """
    for k, given in enumerate((lower, *uppers), 1):
        if not (is_cvxpy(given, "Problem") or is_cvxpy(given, "Objective")):
            raise ModelError(
                f"from_cvxpy takes CVXPY problems and objectives, but argument {k} is of type {type(given).__name__}",
                hint="write cp.Minimize(expression), or cp.Problem(objective, constraints)",
            )
    model = CvxpyModel()
    reader = _ProblemReader(model)
    with paused_collector(), collected_warnings() as found:
        reader.read(lower, model.lower)
        for upper in uppers:
            reader.read(upper, model.add_upper())
    model._journal.perform(model, "_add_warnings", tuple(found))
    return model


class _ProblemReader:
    def __init__(self, model: CvxpyModel) -> None:
        self.model = model
        self.translate = Translation(model._leaf, model._auxiliary_variable)
        self.count = 0  # of the constraints so far, by which those without a label are named
        self.taken: set[str] = set()

    def read(self, given: Any, level: LevelBuilder) -> None:
        objective, constraints = (given.objective, given.constraints) if is_cvxpy(given, "Problem") else (given, [])
        (level.maximize if is_cvxpy(objective, "Maximize") else level.minimize)(self.translate(objective.args[0]))
        for constraint in constraints:
            if self.model._names.get(constraint) is None:  # an upper problem may repeat those below it
                self._require(constraint, level)
            self.count += 1

    def _free(self, wanted: str) -> str:
        self.taken.add(name := free_name(wanted, self.taken, self.count))
        return name

    def _require(self, constraint: Any, level: LevelBuilder) -> None:
        kind, model = type(constraint).__name__, self.model
        if kind not in RELATIONS and kind not in CONES:
            raise refusal(kind)
        name = self._free(getattr(constraint, "label", None) or f"c{self.count}")
        model._names.add(constraint, name)
        operands = [self.translate(arg) for arg in constraint.args]
        if kind in RELATIONS:
            level.subject_to(RELATIONS[kind](*aligned(operands)), name)
            return
        arguments = hvi.concat([operand.ravel() for operand in operands])
        point = model._auxiliary_variable(f"{name}_point", arguments.shape)
        level.subject_to(point == arguments, name)
        for relation in CONES[kind](constraint, self.translate, *split(constraint, point)):
            level.subject_to(relation, inside := self._free(f"{name}_cone"))
            model._auxiliary.add(dual_key(inside))
