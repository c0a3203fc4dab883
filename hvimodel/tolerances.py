"""Every threshold that decides an answer, with its reason. Those that only steer a method stay with the method."""

EPSILON = 2.0**-52

# The judge

DISTANCE_PER_TOL = 100.0
"""`optimal` promises each variable within this times `tol` of a selected solution: 1e-6 at the default."""

LEAST_DISTANCE = 1e-6
"""A smaller `tol` asks for smaller residuals, but the promised distance stays here."""

ERROR_SAFETY = 4.0
"""An error is estimated from a few random samples, and may be this many times too small."""

DELICATE = 10.0
"""And this many times more, where a direction is so weak that the solves behind the samples are inexact too."""

NOISE_MARGIN = 50.0
"""A number is told from zero when it is this many times what rounding and earlier errors can explain."""

LIKELY, CLEARLY = 5.0, 20.0
"""Times the sampled noise: enough to doubt that tight constraints meet, and to count a force as a missing price."""

WORTH_A_SECOND_LOOK = 1e-9
"""An error this large is sampled more often, as two samples may both be small by chance."""

FAINT = 1e5
"""Times the noise of a redundant twin, in equilibrated units: a smaller price may be that noise."""

PLAINLY = 1e-9
"""Of its scale: a force so small needs no excuse from rounding, which a drift could have inflated."""

BLURRED = 1e-3
"""Of the whole: so large a share is no small perturbation, and no first-order estimate covers it."""

AMPLIFIED = 1e3
"""How much a thin solution set may magnify an earlier level's error, before a later level is called infeasible."""

NEGLIGIBLE = 1e-12
"""A price or a miss this small, beside terms that no origin inflates, counts as zero: data is seldom more exact."""

CANCELLING = NEGLIGIBLE / EPSILON
"""Where multipliers pull this many times harder than their net force, their rounding could pass for a tie."""

MOST_CANCELLED = 1e8
"""And at this many times, for a price that picks another vertex."""

INEXACT = 1e-6
"""The error of a linear solve, beside its largest entry."""

LARGEST_UNIT = 1e3
"""Residuals are measured in moves of one unit, or of up to this many for a variable that far from its bounds."""

FURTHEST_DRIFT = 1e3
"""Times the size that the data gives a solution: rounding further out, along a null direction, excuses nothing."""

RAY_ACCURACY = 1e-12
"""How exactly, beside its own entries, a recession direction must keep the constraints."""

VALUE_RESIDUAL = 1e-12
"""A quadratic level with an allowance needs only its optimal value, which a residual this small settles."""

# Ranks

NULL_STRENGTH = 1e-12
"""In an equilibrated matrix, a singular value below this is zero."""

NULL_CURVATURE = 1e-14
"""But a curvature that no cancellation made is real down to this, though a stiff square dwarfs it."""

NULL_FORCE = 10.0
"""Along a null direction, F may be this many times the sum of the rounding errors that act along it."""

ROUGHEST_RANK = 1e-9
"""However inexact the rows that a level inherits, a singular value above this is not zero."""

NULL_ARGUMENT = 1e-10
"""A direction leaves a curved function's argument alone if it moves it by less than this share of its length."""

BARELY_MOVED = (1e-9, 1e-5)
"""Such a move of a general term's argument is real, but its square is lost in a Hessian. A larger one cancels."""

# Presolve

DUST = 1e-15
"""A coefficient this far below the largest of its row, and of its column, is left over from rounding."""

DUST_IN_COSTS = 1e-14
"""So is a cost this far below both the largest and 1. It breaks no tie."""

DUST_IN_LIMITS = 1e-12
"""And a bound or right-hand side, which is often a difference of larger numbers."""

# The hierarchy

TIES_BELOW = 1e-10
"""The error of inherited rows, beyond which the last level cannot tell a tie from a slope."""

WORTH_BUILDING_ON = 1e-6
"""A level's residual, below which later levels still improve a point that is not certified."""

ROUGHEST_ERROR = 1e-7
"""Of the point: a larger error is not carried into a solution set, whose faces it would all blur."""
