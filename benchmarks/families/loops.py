"""Batteries run over a moving horizon: one model, solved again with new numbers at every step."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

import hvimodel as hvi
from benchmarks import direct
from benchmarks.case import Answer, Ask, Case, Contender, Data, Family, Setup
from benchmarks.peers import Program, optimal_face, peers, solve_problem, totals
from benchmarks.projection import SIMPLEX, projection
from benchmarks.verdicts import speedups
from hvimodel.arrays import Floats

EFFICIENCY = 0.95
SLOPE = 0.01  # of the price in the total draw, where the batteries are players
Plan = Callable[[Floats, Floats, Floats], Floats]  # from tariff, load and state to each battery's draw in each hour


def _days(batteries: int, hours: int, steps: int) -> Data:
    """The tariff has three rates, so many plans cost the same."""
    clock = np.arange(steps + hours) % 24
    noise = np.random.default_rng(0).standard_normal(len(clock))
    return {
        "tariff": np.select([clock < 7, (clock >= 17) & (clock < 21)], [0.12, 0.38], 0.22),
        "load": 3 + 1.5 * np.sin((clock - 12) * np.pi / 12) + 0.3 * noise,
        "energy": 10.0 + 2 * np.arange(batteries),
        "power": 3.0 + 0.5 * np.arange(batteries),
        "hours": hours,
    }


def _operated(data: Data, plan: Plan) -> Floats:
    """Each step carries out its plan's first hour. Returns every plan."""
    state, hours, plans = data["energy"] / 2, data["hours"], []
    for now in range(len(data["load"]) - hours):
        plans.append(plan(data["tariff"][now : now + hours], data["load"][now : now + hours], state))
        draw = plans[-1][:, 0]
        state = np.clip(state + np.minimum(EFFICIENCY * draw, draw / EFFICIENCY), 0, data["energy"])
    return np.ravel(plans)


def _storage(data: Data, variable: Callable[..., Any], state: Any) -> tuple[Any, Any, Any, list[Any]]:
    """The unknowns and their constraints, in either modelling language."""
    batteries, hours = len(data["power"]), data["hours"]
    power, energy = (np.tile(data[name][:, None], hours + more) for name, more in (("power", 0), ("energy", 1)))
    charge, discharge = (variable(name, (batteries, hours), power) for name in ("charge", "discharge"))
    stored = variable("stored", (batteries, hours + 1), energy)
    gain = stored[:, 1:] == stored[:, :-1] + EFFICIENCY * charge - discharge / EFFICIENCY
    return charge, discharge, stored, [gain, stored[:, 0] == state, stored[:, hours] >= data["energy"] / 2]


def _ours(data: Data, _: Ask) -> Answer:
    model, batteries, results = hvi.Model(), len(data["power"]), [None]
    tariff, load = (model.param(name, data[name][: data["hours"]]) for name in ("tariff", "load"))
    state = model.param("state", data["energy"] / 2)
    *unknowns, constraints = _storage(
        data, lambda name, shape, most: model.var(name, shape, lower=0, upper=most), state
    )
    charge, discharge, _ = unknowns
    draw = charge - discharge
    if batteries == 1:
        model.lower.minimize(tariff @ draw[0])
        model.upper.minimize(hvi.sum_squares(load + draw[0]))
    else:
        price = tariff + SLOPE * (load + hvi.sum(draw, axis=0))
        for k in range(batteries):
            model.lower.player("battery", controls=[each[k] for each in unknowns], index=k).minimize(price @ draw[k])
        model.upper.minimize(hvi.sum(charge + discharge))
    for constraint in constraints:
        model.lower.subject_to(constraint)

    def plan(tariff: Floats, load: Floats, state: Floats) -> Floats:
        model.update(tariff=tariff, load=load, state=state)
        results.append(model.solve(start=results[-1]))
        return results[-1]["charge"] - results[-1]["discharge"]

    plans = _operated(data, plan)
    solved, steps = sum(result.status == "optimal" for result in results[1:]), len(results) - 1
    return Answer(plans, f"{solved} of {steps} steps optimal", {"optimal": float(solved == steps)})


def _with_parameters(data: Data, solver: str, ask: Ask) -> Floats:
    """Two problems, compiled once. The second holds the first's cost, or in the game each battery's draw."""
    import cvxpy as cp

    batteries, hours = len(data["power"]), data["hours"]
    given = tariff, load, state = cp.Parameter(hours), cp.Parameter(hours), cp.Parameter(batteries)
    charge, discharge, _, constraints = _storage(
        data, lambda _, shape, most: cp.Variable(shape, bounds=[0, most]), state
    )
    draw = charge - discharge
    total = cp.sum(draw, axis=0)
    if batteries == 1:
        held = lower = tariff @ total
        upper, value = cp.sum_squares(load + total), cp.Parameter()
    else:
        lower = (tariff + SLOPE * load) @ total + SLOPE / 2 * (cp.sum_squares(total) + cp.sum_squares(draw))
        held, upper, value = draw, cp.sum(charge + discharge), cp.Parameter(draw.shape)
    first = cp.Problem(cp.Minimize(lower), constraints)
    second = cp.Problem(cp.Minimize(upper), [*constraints, held <= value if batteries == 1 else held == value])

    def plan(*numbers: Floats) -> Floats:
        for parameter, each in zip(given, numbers, strict=True):
            parameter.value = each
        solve_problem(first, solver, ask)
        value.value = held.value
        solve_problem(second, solver, ask)
        return draw.value

    return _operated(data, plan)


def _exact_plan(data: Data, tariff: Floats, load: Floats, state: Floats) -> Floats:
    """In each battery's draw, the total, then charge, discharge and the energy stored after each hour."""
    batteries, hours = len(state), len(load)
    size, day = batteries * hours, sparse.eye_array(hours)
    each, gain = sparse.eye_array(size), sparse.kron(sparse.eye_array(batteries), day - sparse.eye_array(hours, k=-1))
    blocks = [
        [-each, None, each, -each, None],
        [totals(batteries, hours)[1], -day, None, None, None],
        [None, None, -EFFICIENCY * each, each / EFFICIENCY, gain],
    ]
    right = np.r_[np.zeros(size + hours), np.kron(state, np.eye(hours)[0])]
    power, energy = (np.repeat(data[name], hours) for name in ("power", "energy"))
    endless, idle = np.full(size + hours, np.inf), np.zeros(size)
    lower = np.r_[-endless, idle, idle, np.kron(data["energy"] / 2, np.eye(hours)[-1])]
    cost, matrix = np.r_[idle, tariff, idle, idle, idle], sparse.block_array(blocks, format="csr")
    program = Program(0 * cost, cost, matrix, right, right, lower, np.r_[endless, power, power, energy])
    curved, load_cost = np.isinf(lower).astype(float), np.r_[idle, load, idle, idle, idle]
    if batteries == 1:
        face = optimal_face(program, *direct.solve(program, "HiGHS", SIMPLEX), SIMPLEX.tolerance)
        program = replace(face, curvature=curved / 2, cost=load_cost)
    else:
        program = replace(program, curvature=curved, cost=cost / SLOPE + load_cost)
    return projection(program)[:size].reshape(batteries, hours)


def _reference(data: Data) -> Floats:
    return _operated(data, partial(_exact_plan, data))


def _cases(title: str, batteries: int, hours: int, steps: int, setup: Setup) -> list[Case]:
    steps, (clarabel,) = setup.size(steps), peers(_with_parameters, ["Clarabel"])
    contenders = [Contender("hvimodel", "hvimodel", _ours, "ours"), replace(clarabel, name="CVXPY with parameters")]
    return [Case(f"{title}, {steps} steps", partial(_days, batteries, hours, steps), _reference, contenders)]


FAMILIES = [
    Family("battery", partial(_cases, "Battery", 1, 24, 200), speedups(2), 10),
    Family("battery-game", partial(_cases, "Four batteries as a game", 4, 12, 100), speedups(2), 10),
]
