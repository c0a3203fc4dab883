"""The thresholds by which a sample counts against monotonicity. Those of a linear map are in `linalg.spectrum`."""

FALL_ON_A_STEP = 1e-13  # of F's terms: a smaller fall, along a short step, may be their rounding
FALL_BETWEEN_SAMPLES = 1e-6  # the same between two samples, which may be far apart and only nearly feasible
JUST_INSIDE = 1e-9  # how far from the edge of a domain the true F is read
HELD = 1e-8  # of F's terms: a pull below this, just inside an edge, does not move the point
ROUNDED_DATA = 0.03  # a quadratic form that misses convexity by less than this share gets the hint about rounding
