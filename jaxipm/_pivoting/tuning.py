"""The tuned numbers of the simplex method, with their reasons. A pair is (float32, float64).

They apply to the scaled problem, whose columns have a norm of about 1. None of them decides whether
an answer is accepted.
"""

# Pivots

# An entry of the tableau below this is taken for rounding error, and is never a pivot.
LEAST_PIVOT = (1e-5, 1e-9)
# A pivot below this may be the error of earlier updates, so it is taken only on a fresh tableau.
DOUBTFUL_PIVOT = (1e-3, 1e-6)
# An entry that one pivot shrinks to this share of its size is taken to have become zero.
CANCELLED = (1e-5, 1e-11)
# The most updates of a tableau before it is formed afresh from A.
UPDATES = 256
# Devex weights only grow, and this keeps them from overflowing.
MOST_WEIGHT = 1e12

# Tolerances

# A value or a reduced cost may be infeasible by this share of what the termination check allows.
FEASIBILITY = (0.03, 0.01)
# If no pivot can mend it, an infeasibility of up to this share is taken for rounding error.
NOISE = 0.2
# The size of the perturbation that prevents cycling, relative to that tolerance.
PERTURBATION = (1.0, 10.0)
# Each time that the check rejects a proposal, the tolerances change by this factor.
RETRY_FACTOR = (4.0, 10.0)
# The solve ends in NUMERICAL_TROUBLE after this many rejections.
MOST_REJECTIONS = 8
# Entries below this share of the largest are left out of a certificate.
CERTIFICATE_CUTOFF = (1e-6, 1e-13)
