"""The thresholds on which the compiled form of a level depends."""

CANCELLED = 1e-14  # a sum this far below its terms is their rounding, and counts as zero
REFILLED_CANCELLATION = 1e-6  # an offset this far below its terms is compiled afresh, so that it rounds as ever
PROPORTIONAL = 1e-12  # two linear forms that differ by this share of their terms are multiples of each other
NEGLIGIBLE_IN_A_FIT = 1e-14  # a row or column this far below those it is coupled to is rounding, not data
FELT_IN_A_FIT = 1e-6  # ... unless its variable is known to be large enough to lift it to this
LARGEST_DENOMINATOR = 1024  # of an exponent that is written as cones; each factor of two makes their tree deeper
LARGEST_CONIC_NORM = 6.0  # in a higher p-norm's cones, a small entry's share of the norm is lost to rounding
FARTHEST_KINK = 1e7  # a kink farther from the origin would round away the digits of what is measured from it
