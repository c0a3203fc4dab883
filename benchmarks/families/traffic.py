"""The likeliest routes of a road network's user equilibrium, as flows by origin and link."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

import hvimodel as hvi
from benchmarks import exact
from benchmarks.case import Ask, Case, Data, Family, Row, Runs, Setup, distance
from benchmarks.ours import every_method, hvimodel
from benchmarks.peers import minimize, peers
from benchmarks.verdicts import speedups, within_seconds
from hvimodel.arrays import Floats, Ints, Sparse
from hvimodel.formats.tntp import Network, read_tntp
from hvimodel.formats.traffic import build_traffic

TIE = 1e-12  # the published flows equalize times to 1e-13


def _network(net: Path, trips: Path, flows: Path) -> Data:
    return {"network": read_tntp([net, trips]), "published": np.loadtxt(flows, skiprows=1, usecols=2)}


def _model(data: Data) -> "hvi.Model":
    model = hvi.Model()
    model.upper.maximize(build_traffic(model, data["network"]).names["route_entropy"])
    return model


def _times(network: Network, flows: Floats) -> Floats:
    return network.free_flow_time * (1 + network.b * (flows / network.capacity) ** network.power)


def _detours(network: Network, flows: Floats) -> Floats:
    """By origin and link, the time lost by reaching the link's head through it. Infinite where that is forbidden."""
    times = _times(network, flows)
    tails, heads, nodes = network.tails, network.heads, max(network.tails.max(), network.heads.max()) + 1
    detours = []
    for origin in np.unique(network.origins):
        allowed = ((tails == origin) | (tails >= network.first_thru_node)) & (heads != origin)
        graph = sparse.csr_matrix((times[allowed], (tails[allowed], heads[allowed])), (nodes, nodes))
        arrival = csgraph.dijkstra(graph, indices=origin)
        allowed &= np.isfinite(arrival[tails])
        allowed &= (heads >= network.first_thru_node) | np.isin(heads, network.destinations[network.origins == origin])
        detours.append(np.full(len(tails), np.inf))
        detours[-1][allowed] = arrival[tails[allowed]] + times[allowed] - arrival[heads[allowed]]
    return np.array(detours)


def _adding(groups: Ints, count: int) -> Sparse:
    return sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))), (count, len(groups)))


def _reference(data: Data) -> Floats:
    """List the routes that are shortest under the published flows, and find the logit weights that give those flows."""
    network, flows = data["network"], data["published"]
    origins = np.unique(network.origins)
    shortest = (_detours(network, flows) < TIE) & (flows > 0)

    def routes_to(node: int, row: int) -> Iterator[list[int]]:
        if node == origins[row]:
            yield []
        for link in np.flatnonzero(shortest[row] & (network.heads == node)):
            yield from ([*route, int(link)] for route in routes_to(network.tails[link], row))

    rows = origins.searchsorted(network.origins)
    listed = [(pair, route) for pair, row in enumerate(rows) for route in routes_to(network.destinations[pair], row)]
    pairs, lengths = np.array([(pair, len(route)) for pair, route in listed]).T
    links = np.concatenate([route for _, route in listed])
    uses = sparse.csr_array((np.ones(len(links)), links, np.r_[0, lengths.cumsum()]), (len(pairs), len(flows)))
    by_pair = _adding(pairs, len(rows))

    def split(scores: Floats) -> Floats:
        return np.exp(scores) * (network.demand / (by_pair @ np.exp(scores)))[pairs]

    scores = np.zeros(len(pairs))
    for _ in range(200):
        loaded = uses * split(scores)[:, None]
        excess = loaded.sum(axis=0) - flows
        if np.abs(excess).max() < 1e-10 * flows.max():
            break
        means = (by_pair @ loaded) / np.sqrt(network.demand)[:, None]
        step = uses @ np.linalg.lstsq((uses.T @ loaded - means.T @ means).toarray(), excess, rcond=1e-13)[0]
        step -= (by_pair @ (step * split(scores)) / network.demand)[pairs]
        scores -= step / max(1.0, np.abs(step).max() / 2)
    exact.require(np.abs(excess).max() < 1e-8 * flows.max(), "the routes do not give the published flows")
    return (_adding(rows[pairs], len(origins)) @ loaded).toarray().ravel()


def _by_cones(data: Data, solver: str, ask: Ask) -> Floats:
    """Beckmann's program; then the entropy over the shortest links, with the link flows held."""
    import cvxpy as cp

    network = data["network"]
    origins, nodes = np.unique(network.origins), max(network.tails.max(), network.heads.max()) + 1
    unit, power = np.median(network.capacity), float(network.power[0])
    usable = np.isfinite(_detours(network, np.zeros(len(network.tails))))
    rows, links = np.nonzero(usable)
    entering, leaving = (
        _adding(rows * nodes + ends[links], len(origins) * nodes) for ends in (network.heads, network.tails)
    )
    arrivals = np.zeros((len(origins), nodes))
    arrivals[origins.searchsorted(network.origins), network.destinations] = network.demand / unit
    reached = np.diff(entering.indptr) > 0  # not the origins, whose balance follows from the others
    balance, total = (entering - leaving)[reached], _adding(links, len(network.tails))

    flows, load = cp.Variable(len(links), nonneg=True), cp.Variable(len(network.tails), nonneg=True)
    weight = network.free_flow_time * network.capacity / unit
    beckmann = weight @ load + (weight * network.b / (power + 1)) @ cp.power(load, power + 1)
    constraints = [
        balance @ flows == arrivals.ravel()[reached],
        total @ flows == cp.multiply(network.capacity / unit, load),
    ]
    minimize(beckmann, constraints, solver, ask)

    used = flows.value > np.maximum(_detours(network, unit * (total @ flows.value))[usable], 10 * ask.tolerance)
    held, junctions = sparse.vstack([balance, total], format="csr")[:, used], entering[:, used]
    held, likeliest = held[np.diff(held.indptr) > 0], cp.Variable(used.sum(), nonneg=True)
    inflow = (junctions.T @ junctions).tocsr()
    merging = np.diff(inflow.indptr) > 1
    entropy = -cp.sum(cp.rel_entr(likeliest[merging], inflow[merging] @ likeliest))
    minimize(-entropy, [held @ likeliest == held @ np.asarray(flows.value)[used]], solver, ask)
    point = np.zeros(usable.shape)
    point[rows[used], links[used]] = unit * likeliest.value
    return point.ravel()


def _files(title: str, setup: Setup) -> list[Path]:
    return [setup.file(f"tntp/{title.replace(' ', '')}_{part}.tntp") for part in ("net", "trips", "flow")]


def _cases(title: str, setup: Setup) -> list[Case]:
    contenders = every_method(_model) + peers(_by_cones, ("Clarabel", "SCS"))
    return [Case(f"{title}, likeliest routes", partial(_network, *_files(title, setup)), _reference, contenders)]


def _published(data: Data) -> Floats:
    return data["published"]


def _error_in_times(data: Data, point: Floats, published: Floats) -> float:
    """Where some links never congest, their flows are not unique. Every link's time is, and so is the total."""
    network, flows = data["network"], np.maximum(point.reshape(-1, len(published)).sum(axis=0), 0.0)
    times, known = _times(network, flows), _times(network, published)
    return max(distance(times, known), abs(times @ flows / (known @ published) - 1))


def _barcelona(setup: Setup) -> list[Case]:
    data = partial(_network, *_files("Barcelona", setup))
    return [Case("Barcelona, likeliest routes", data, _published, [hvimodel(_model)], measure=_error_in_times)]


def _judge_barcelona(runs: Runs) -> list[Row]:
    return [within_seconds(title, ours, 84) for title, (ours,) in runs.items()]


FAMILIES = [
    Family("sioux-falls", partial(_cases, "Sioux Falls"), speedups(1), 15),
    Family("anaheim", partial(_cases, "Anaheim"), speedups(4), 110),
    Family("barcelona", _barcelona, _judge_barcelona, 60),
]
