"""A road network's user equilibrium as a lower level, in flows by origin and link. No route is listed."""

import numpy as np

from hvimodel.arrays import Ints, Mask
from hvimodel.data import limits
from hvimodel.data.labelled import incidence
from hvimodel.data.text import warn
from hvimodel.errors import DataError, ModelError
from hvimodel.expr.expression import lift
from hvimodel.formats.imported import Imported, numbered_repeats
from hvimodel.formats.tntp import Network
from hvimodel.model import vocabulary
from hvimodel.model.builder import ModelBuilder
from hvimodel.model.vocabulary import Expression

ORIGIN_LINKS = 20_000_000


def build_traffic(builder: ModelBuilder, network: Network) -> Imported:
    origins, nodes = np.unique(network.origins), np.unique([network.tails, network.heads])
    limits.check_dense((len(origins), len(network.tails)), "origin_flow", ORIGIN_LINKS)
    links = numbered_repeats([f"{tail}->{head}" for tail, head in zip(network.tails, network.heads, strict=True)])
    arrivals = np.zeros((len(origins), len(nodes)))
    arrivals[origins.searchsorted(network.origins), nodes.searchsorted(network.destinations)] = network.demand
    usable = _usable_links(network, nodes, origins, arrivals > 0)
    arrivals[np.arange(len(origins)), nodes.searchsorted(origins)] = -arrivals.sum(axis=1)

    axes = (tuple(map(str, origins)), links)
    origin_flow = builder.var("origin_flow", axes, lower=0, upper=np.where(usable, np.inf, 0.0))
    flow = builder.let("flow", vocabulary.sum(origin_flow, axis=0), shape=[links])
    surcharge = _factor(builder, "toll_factor", network.toll_factor) * network.toll
    surcharge = surcharge + _factor(builder, "distance_factor", network.distance_factor) * network.length
    time, beckmann = _time_and_integral(network, flow, surcharge)
    if network.is_closed.any():
        closed = [links[link] for link in np.flatnonzero(network.is_closed)]
        named = ", ".join(closed[:5]) + (f" and {len(closed) - 5:,} more" if len(closed) > 5 else "")
        warn(f"A link whose free flow time is inf is closed, and its time is reported as 0: {named}.")
    entropy = _route_entropy(origin_flow, usable, nodes.searchsorted(network.heads))
    names = {
        "origin_flow": origin_flow,
        "flow": flow,
        "time": builder.let("time", time, shape=[links]),
        "route_entropy": builder.let("route_entropy", entropy),
    }
    builder.lower.minimize(beckmann)
    net_inflow = origin_flow @ lift(incidence(nodes, network.tails, network.heads)).T
    builder.lower.subject_to(net_inflow == arrivals, name="conservation")
    return Imported(names)


def _factor(builder: ModelBuilder, name: str, stated: float) -> Expression:
    """The model's own parameter of this name, if it has one by now, in place of what the files state."""
    factor = lift(builder[name] if name in builder.parameters else stated)
    if factor.shape or not (isinstance(value := factor.value.item(), float) and 0 <= value < np.inf):
        raise ModelError(f"{name} must be one number that is not negative", hint="it turns tolls or lengths into time")
    return factor


def _usable_links(network: Network, nodes: Ints, origins: Ints, is_destination: Mask) -> Mask:
    """By origin, the links that lead on from it towards one of its destinations."""
    tails, heads = nodes.searchsorted(network.tails), nodes.searchsorted(network.heads)
    usable = np.zeros((len(origins), len(tails)), dtype=bool)
    for row, origin in enumerate(nodes.searchsorted(origins)):
        allowed = (tails == origin) | (network.tails >= network.first_thru_node)
        allowed &= (heads != origin) & (heads != tails) & ~network.is_closed
        allowed &= ~_turns_back(tails, heads, allowed, len(nodes))
        reached = _reachable(tails[allowed], heads[allowed], np.arange(len(nodes)) == origin)
        if (stranded := is_destination[row] & ~reached).any():
            raise DataError(
                f"there are trips from node {origins[row]} to node {nodes[stranded][0]}, but no route",
                hint=f"links are one-way; no route crosses a node below <FIRST THRU NODE> {network.first_thru_node}",
            )
        leads_on = _reachable(heads[allowed], tails[allowed], is_destination[row])
        usable[row] = allowed & reached[tails] & leads_on[heads]
    return usable


def _turns_back(tails: Ints, heads: Ints, allowed: Mask, node_count: int) -> Mask:
    """Links back to the only node from which their tail is entered. At no cost, they would let flow circle."""
    least, greatest = np.full(node_count, node_count), np.full(node_count, -1)
    np.minimum.at(least, heads[allowed], tails[allowed])
    np.maximum.at(greatest, heads[allowed], tails[allowed])
    return (least[tails] == heads) & (greatest[tails] == heads)


def _reachable(tails: Ints, heads: Ints, is_source: Mask) -> Mask:
    from scipy.sparse import csgraph, csr_array

    graph = csr_array((np.ones(len(tails)), (tails.astype(np.int32), heads.astype(np.int32))), (len(is_source),) * 2)
    return np.isfinite(csgraph.dijkstra(graph, indices=np.flatnonzero(is_source), min_only=True))


def _time_and_integral(network: Network, flow: Expression, surcharge: Expression) -> tuple[Expression, Expression]:
    """Each link's travel time, and Beckmann's sum of the integrals of the links' costs."""
    from scipy import sparse

    delay, power = network.free_flow_time * network.b, network.power
    fixed_time = network.free_flow_time + np.where(power == 0, delay, 0.0)
    linear = flow @ (fixed_time + surcharge)
    congested = np.flatnonzero((delay > 0) & (power > 0))
    if not congested.size:
        return 0 * flow + fixed_time, linear
    delay, power, b = delay[congested], power[congested], network.b[congested]
    # Some files fold the capacity into b, as small as 1e-65. Unfolding it keeps loads and weights near 1.
    stretch = np.minimum(b, 1.0) ** (-1 / np.maximum(power, 1.0))
    capacity, delay = network.capacity[congested] * stretch, delay * stretch**power
    load = flow[congested] / capacity
    spread = sparse.csr_array((delay, (congested, np.arange(len(congested)))), shape=(flow.size, len(congested)))
    return fixed_time + spread @ load**power, linear + (delay * capacity / (power + 1)) @ load ** (power + 1)


def _route_entropy(origin_flow: Expression, usable: Mask, heads: Ints) -> Expression:
    """-sum(f * log(f / demand)) over the likeliest route flows f that add up to these flows by origin.

    Followed backwards, those enter each node by a link in proportion to the origin's flow on it, wherever they are
    bound. So f / demand is the product of flow / inflow along the route, and its logarithm splits by link.
    """
    from scipy import sparse

    rows, links = np.nonzero(usable)
    junctions = rows * (heads.max() + 1) + heads[links]
    _, junction, counts = np.unique(junctions, return_inverse=True, return_counts=True)
    merging = counts[junction] > 1  # the only way into a node has a share of 1, and adds nothing
    if not merging.any():
        return 0 * vocabulary.sum(origin_flow)
    flows = vocabulary.reshape(origin_flow, origin_flow.size)[np.flatnonzero(usable)[merging]]
    junction = np.unique(junction[merging], return_inverse=True)[1]
    inflow = sparse.csr_array((np.ones(len(junction)), (junction, np.arange(len(junction))))) @ flows
    return -vocabulary.sum(vocabulary.rel_entr(flows, inflow[junction]))
