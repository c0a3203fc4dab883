"""A Cournot market with a shared cap on each kind of plant: the equilibrium of least emissions."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import optimize, sparse

import hvimodel as hvi
from benchmarks.case import Ask, Case, Data, Family, Row, Runs, Setup
from benchmarks.ours import every_method
from benchmarks.peers import Program, optimal_face, peers, solve, totals
from benchmarks.verdicts import figure, is_solved, our_timing, speedups
from hvimodel.arrays import Floats

PLANTS = 5
SLOPE, PRICE = 0.5, 80.0
CAP_PRICES = np.array([6.0, 3.0, 1.0, 0.0, 0.0])


def _market(firms: int) -> Data:
    """Costs are made to fit a chosen equilibrium. Each firm is indifferent among two or more of its plants."""
    generator, shape = np.random.default_rng(0), (firms, PLANTS)
    capacity = generator.integers(4, 13, shape).astype(float)
    dearer = generator.integers(-4, 5, shape) * generator.integers(2, size=shape)
    dearer[:, :2] = 0
    dearer = generator.permuted(dearer, axis=1)
    output = capacity * np.where(dearer == 0, generator.integers(1, 8, shape) / 8, dearer < 0)
    return {
        "intercept": PRICE + SLOPE * output.sum(),
        "cost": PRICE - SLOPE * output.sum(axis=1, keepdims=True) - CAP_PRICES + dearer,
        "capacity": capacity,
        "caps": output.sum(axis=0) * np.where(CAP_PRICES > 0, 1.0, 1.25),
        "emissions": generator.uniform(0.1, 1.0, shape),
        "equilibrium": output,
        "indifferent": dearer == 0,
    }


def _reference(data: Data) -> Floats:
    """The chosen equilibrium and its prices give all the others, and the simplex method picks among them."""
    known, free = data["equilibrium"].ravel(), data["indifferent"].ravel()
    by_firm, by_kind = totals(*data["cost"].shape)
    kept = sparse.vstack([by_firm, by_kind[CAP_PRICES > 0]])
    bounds = np.c_[np.where(free, 0.0, known), np.where(free, data["capacity"].ravel(), known)]
    options = {"dual_feasibility_tolerance": 1e-10}
    cost = data["emissions"].ravel()
    return optimize.linprog(cost, by_kind, data["caps"], kept, kept @ known, bounds, "highs-ds", options=options).x


def _model(data: Data) -> "hvi.Model":
    model = hvi.Model()
    q = model.var("q", data["cost"].shape, lower=0, upper=data["capacity"])
    price = data["intercept"] - SLOPE * hvi.sum(q)
    for firm, cost in enumerate(data["cost"]):
        model.lower.player("firm", controls=q[firm], index=firm).maximize(price * hvi.sum(q[firm]) - cost @ q[firm])
    model.lower.subject_to(hvi.sum(q, axis=0) <= data["caps"], name="cap")
    model.upper.minimize(hvi.sum(data["emissions"] * q))
    return model


def _by_potential(data: Data, solver: str, ask: Ask) -> Floats:
    """The game's potential, in the plants' outputs, each firm's and the market's; then a linear program."""
    firms, plants = len(data["cost"]), data["cost"].size
    by_firm, by_kind = totals(firms, PLANTS)
    blocks = [
        [by_firm, -sparse.eye_array(firms), None],
        [None, np.ones((1, firms)), -np.ones((1, 1))],
        [by_kind, None, None],
    ]
    zeros, endless = np.zeros(firms + 1), np.full(firms + 1, np.inf)
    potential = Program(
        np.r_[np.zeros(plants), zeros + SLOPE],
        np.r_[data["cost"].ravel(), np.zeros(firms), -data["intercept"]],
        sparse.block_array(blocks, format="csr"),
        np.r_[zeros, np.full(PLANTS, -np.inf)],
        np.r_[zeros, data["caps"]],
        np.r_[np.zeros(plants), -endless],
        np.r_[data["capacity"].ravel(), endless],
    )
    # Costs differ by whole numbers, so a smaller multiplier is the solver's noise.
    face = optimal_face(potential, *solve(potential, solver, ask), tolerance=0.01)
    cleanest = replace(face, curvature=0 * face.cost, cost=np.r_[data["emissions"].ravel(), zeros])
    return solve(cleanest, solver, ask)[0][:plants]


def _cases(setup: Setup) -> list[Case]:
    contenders = every_method(_model) + peers(_by_potential, ("Clarabel", "SCS", "OSQP", "PDLP", "HiGHS"))
    few = setup.size(200)
    return [
        Case(f"Cournot, {firms:,} firms × {PLANTS} plants", partial(_market, firms), _reference, contenders)
        for firms in (few, 10 * few)
    ]


def _judge(runs: Runs) -> list[Row]:
    few, many = (each[0] for each in runs.values())
    time, memory = many.seconds / few.seconds, many.peak_bytes / few.peak_bytes
    met = is_solved(few) and is_solved(many) and many.seconds < 5 and time <= 15 and memory <= 12
    measured = f"{figure(time)}× time, {figure(memory)}× memory"
    growth = Row("Cournot, ten times the firms", our_timing(many), our_timing(few), measured, "≤ 15×, ≤ 12×; 5 s", met)
    return [*speedups(1, 1.5)(runs), growth]


FAMILIES = [Family("cournot", _cases, _judge, 25)]
