"""A generated model with its answer."""

from dataclasses import dataclass

import numpy as np

import hvimodel
from benchmarks.planted.spelling import Coordinates
from hvimodel.arrays import Floats
from hvimodel.lang import read_text


@dataclass(frozen=True)
class PlantedModel:
    family: str
    seed: int
    body: str  # the model without its `param` lines
    data: dict[str, Floats]
    status: str
    variables: dict[str, Floats]  # the answer, in the order declared; empty if there is none, or it is not known
    duals: dict[str, Floats]  # only those that the model selects
    coordinates: Coordinates
    condition: float
    well_posed: bool  # if not, dust may have broken the ties that the answer rests on
    traits: tuple[str, ...]

    @property
    def x(self) -> Floats:
        """The answer as one vector."""
        return np.concatenate([np.ravel(values) for values in self.variables.values()])

    def model(self, **replaced: object) -> hvimodel.Model:
        model = hvimodel.Model()
        text = "".join(f"param {name}\n" for name in self.data) + self.body
        read_text(text, model, {**self.data, **replaced}, file=f"{self.family}-{self.seed}.hvi")
        return model

    def text(self) -> str:
        """A complete `.hvi` file, with the answer in its comments."""
        lines = [f"# {self.family}, seed {self.seed}, condition {self.condition:.1e}", f"# {', '.join(self.traits)}"]
        lines.append(f"# status: {self.status}" + ", but for dust" * (not self.well_posed))
        lines += [f"# {name} = {values.tolist()}" for name, values in {**self.variables, **self.duals}.items()]
        lines += [f"param {name} = {np.asarray(values).tolist()}" for name, values in self.data.items()]
        return "\n".join([*lines, self.body])
