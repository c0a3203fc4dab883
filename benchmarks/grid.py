"""A day's dispatch on a power grid, with ramps and storage: as a model, and as a linear program."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

import hvimodel as hvi
from benchmarks.case import Data
from benchmarks.peers import Program

EFFICIENCY = 0.95
# The file's parameters, by their numbers.
_ARRAYS = {"capacity": 1, "power": 2, "energy": 3, "cost": 4, "demand": 8, "limit": 10, "ramp": 12, "upper": 15}
_MATRICES = {"plants": 5, "stores": 6, "outflow": 7, "lines": 9}


def read(path: Path, reference_bus: int) -> Data:
    """`upper` is what the upper level needs: yesterday's dispatch, or each plant's emissions."""
    given = hvi.load(path).declaration().parameters
    arrays = {name: np.array(given[f"data{number}"].value) for name, number in _ARRAYS.items()}
    matrices = {name: sparse.csr_array(given[f"data{number}"].value) for name, number in _MATRICES.items()}
    return arrays | matrices | {"reference_bus": reference_bus}


def dispatch(model: "hvi.Model", data: Data, demand: Any) -> Any:
    """Declares the lower level, and returns the plants' outputs."""
    g = model.var("g", data["capacity"].shape, lower=0, upper=data["capacity"])
    angle = model.var("angle", data["demand"].shape)
    charge, discharge, stored = (
        model.var(name, data["power"].shape, lower=0, upper=data[bound])
        for name, bound in (("charge", "power"), ("discharge", "power"), ("stored", "energy"))
    )
    flow, change, before = data["lines"] @ angle, g[:, 1:] - g[:, :-1], np.roll(np.arange(g.shape[1]), 1)
    model.lower.minimize(hvi.sum(data["cost"] @ g))
    for constraint in (
        data["plants"] @ g + data["stores"] @ (discharge - charge) - data["outflow"] @ angle == demand,
        flow <= data["limit"],
        flow >= -data["limit"],
        angle[data["reference_bus"]] == 0,
        change <= data["ramp"],
        change >= -data["ramp"],
        stored == stored[:, before] + EFFICIENCY * charge - discharge / EFFICIENCY,
    ):
        model.lower.subject_to(constraint)
    return g


def program(data: Data) -> Program:
    """In the model's order of unknowns."""
    (plants, hours), stores = data["capacity"].shape, len(data["power"])
    day, held = sparse.eye_array(hours, format="csr"), sparse.eye_array(stores * hours)
    hourly = {name: sparse.kron(data[name], day) for name in _MATRICES}
    change = sparse.kron(sparse.eye_array(plants), day[1:] - day[:-1])
    gain = sparse.kron(sparse.eye_array(stores), day - day[np.roll(np.arange(hours), 1)])
    blocks = [
        [hourly["plants"], -hourly["outflow"], -hourly["stores"], hourly["stores"], None],
        [None, hourly["lines"], None, None, None],
        [change, None, None, None, None],
        [None, None, -EFFICIENCY * held, held / EFFICIENCY, gain],
    ]
    angle = np.full(data["demand"].shape, np.inf)
    angle[data["reference_bus"]] = 0
    upper = np.concatenate([data["capacity"], angle, data["power"], data["power"], data["energy"]], axis=None)
    lower = np.concatenate([0 * data["capacity"], -angle, np.zeros(3 * stores * hours)], axis=None)
    demand, room = data["demand"].ravel(), np.concatenate([data["limit"], data["ramp"], 0 * data["power"]], axis=None)
    cost = np.pad(np.repeat(data["cost"], hours), (0, len(upper) - plants * hours))
    matrix = sparse.block_array(blocks, format="csr")
    return Program(0 * cost, cost, matrix, np.r_[demand, -room], np.r_[demand, room], lower, upper)
