"""Every family, in the order in which they run."""

from benchmarks.families import (
    building,
    cluster,
    cournot,
    games,
    learning,
    logistic,
    memory,
    operator,
    own_operators,
    programs,
    pursuit,
    sparse_fits,
    startup,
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
    programs,
    traffic,
    building,
    games,
    pursuit,
    learning,
    logistic,
)
FAMILIES = {family.name: family for module in _MODULES for family in module.FAMILIES}
