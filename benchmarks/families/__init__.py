"""Every family, in the order in which they run."""

from benchmarks.families import (
    building,
    chargers,
    cluster,
    cournot,
    games,
    inpainting,
    large,
    learning,
    logistic,
    loops,
    memory,
    operator,
    own_operators,
    poker,
    pursuit,
    sparse_fits,
    startup,
    suites,
    tall,
    traffic,
)

# The slowest peers come last, where a run of limited length has the time that the others left over.
_MODULES = (
    operator,
    tall,
    own_operators,
    memory,
    cluster,
    startup,
    sparse_fits,
    cournot,
    suites,
    large,
    inpainting,
    chargers,
    loops,
    poker,
    traffic,
    building,
    games,
    pursuit,
    learning,
    logistic,
)
FAMILIES = {family.name: family for module in _MODULES for family in module.FAMILIES}
