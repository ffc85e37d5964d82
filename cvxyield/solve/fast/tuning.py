"""Every tuned number of the large-sample method, with its reason.

They decide how soon a solve ends, and never whether its answer is right: `certificate` judges that.
The *scale* is the size of the objective's terms, a *width* the range of scores that tie, and the
*loss* the expected cost of smoothing.
"""

# Beyond this many free totals, or deliveries where none is free, a dense step costs more than a
# pass.
MOST_FREE, MOST_PINNED = 120, 250

# The start. Known prices are about this part of the scale from the answer.
WARM = 0.01
# A first guess is about this part of a usual score from it, and the first step may go this many
# temperatures.
COLD, FIRST_RADIUS = 1 / 18, 4.0
# The first loss is this part of temperature^2 / scale, which is about what one large contract would
# lose.
FIRST_LOSS = 0.1
# A start that has not settled in this many steps is too cold for the way that its prices have to
# go, as in a book that is sold out. It is heated by one stage, at most this many times.
FIRST_STEPS, HEATINGS = 20, 3

# Cooling. Smoothing may cost this part of the tolerance, and after a failed finish this many times
# less.
TARGET, TIGHTENING = 0.5, 4.0
# The gap falls like the square of the temperature, and the last stage aims this far below the
# target.
OVERSHOOT = 2.3
# A smaller factor is not worth a stage, and after a larger one the tangent no longer lands near the
# path.
SLOWEST_COOLING, FASTEST_COOLING = 1.5, 6.0
# A gap that falls more slowly than this power of the temperature is kept up by the wide ties.
SLOW_FALL = 0.7
# Below this part of the scale, rounding decides the ties. Prices whose gap is as small are exact.
COLDEST = 1e-10
# Under caps a stage is tried as a plan from this many times the target, as its gap is often
# overstated.
NEAR_TARGET = 2.0
# A descent gives up after this many finishes, of which this many may sift.
FINISHES, SIFTINGS = 5, 2

# The sample. It starts at a size whose pass costs about as much as a step, and grows by this
# factor.
FIRST_ROWS, GROWTH = 7000, 4
# Its own error is about this over the rows. It is kept near the gap, or near this times the squared
# part that ties.
ROWS_TIMES_GAP, TIED_GAP = 7.0, 0.0036
# A pass over so many qualities takes half a second. With so many rows for each contract, a few such
# passes do.
DEAR_ENTRIES, ROWS_BY_CONTRACT = 20_000_000, 200
# With more contracts than this content to go off target, a pass spends most of its time on the
# pool.
LARGE_POOL = 20
# A stand-in for such a sample keeps this many idle rows, and all that come within this part of a
# price of being won.
IDLE_ROWS, IDLE_MARGIN = 3000, 0.02

# Newton's steps. A stage has settled when the next would gain this part of the loss. With thousands
# of prices some small cell is always past a kink, so more must be left.
GAIN_LEFT, SPARSE_GAIN_LEFT = 0.03, 0.25
# How far a scaled total may be off: after a stage of few prices, before the master, and in a rule
# without a table.
ROUGH_MISS, NEAR_MISS, NO_MISS = 0.1, 0.01, 1e-8
# Rounding and a cone solver's noise set a floor. A miss below each level is given up unless it
# halves in so many steps.
PATIENCE = {3e-8: 4, 1e-4: 8, float("inf"): 30}
MOST_STEPS = 120
# A step may rise by the loss, and by this part of that at each next one: one past a kink shows the
# curvature there.
ALLOWANCE_DECAY = 0.64
# Nor is it shortened if the slope at its end is under this part of the first, while it rises by at
# most so many losses.
FLAT_SLOPE, MOST_RISE = 0.15, 10.0
# The bounds on how a line search shortens a step, and how often it tries.
SHORTENING, MOST_SHORTENINGS = (0.1, 0.6), 8
# A radius is at least this many widths at first, and at most this part of a usual score.
LEAST_RADIUS, MOST_RADIUS = 0.6, 0.3
# Newton's own step gains half of what its slope promises. Outside this range the least radius
# shrinks or grows.
FAIR_GAIN, SHRINKING, WIDENING = (0.1, 0.7), 0.6, 2.0
# A price whose residual changes sign keeps this part of its step: a little under half, so that it
# cannot cycle.
BISECTION = 0.4
# A step that passes a radius this many times is damped anew.
OVERRUN = 10.0
# Where the Hessian alone would keep a step within its radius, this part of the damping stays, as
# the Hessian may end.
DAMPING_KEPT = 0.36
# The tangent is a finite difference over this part of the temperature, and is trusted to this many
# widths.
NUDGE, TANGENT_RADIUS = 1e-4, 2.0

# The step solvers. Conjugate gradients stop at this part of the first residual, or in `saddle` at
# this part of the first energy or after so many iterations.
RESIDUAL_LEFT, ENERGY_LEFT, MOST_GRADIENTS = 1e-4, 1e-3, 40
# A sparse step may be inexact by this part of the loss. It is the weight of the barrier, or ten
# times Clarabel's gap.
STEP_ERROR = 0.1
# An interior iteration goes this part of the way to a boundary, and the last leaves this part of
# the first one's work.
TO_BOUNDARY, UNDONE, MOST_ITERATIONS = 0.95, 0.01, 60
# A constraint that is missed by more than rounding keeps only a part of its relaxation, so that its
# multiplier grows.
MET, RELAXATION_KEPT = 1e-10, 0.1

# Short lists. Rows with fewer contracts gain too little from one, and one is made anew after this
# much cooling.
LONG_ROW, RELIST = 8, 5.0
# Where passes are dear, a list that keeps more than this part of the qualities is not worth its
# memory.
MOST_LISTED = 0.25
# A usual price may move by this part of its bid price before its list is made anew, and no price by
# more than this.
MARGIN, MOST_MARGIN = 0.12, 0.5

# The master. So many tie sets in all, or so many for each contract and group, repair a miss and
# still solve at once.
MASTER_SETS, SETS_BY_GROUP = 400, 4
# With thousands of prices it takes seconds, and repairs only a residual below this.
REPAIRABLE = 1e-4

# Sifting begins with so few moves, and a round of so many costs about a stage. The most are for
# when cooling stalls.
FEW_MOVES, ROUND_MOVES, MOST_MOVES = 8000, 12_000, 100_000
# The first box is this many widths, and is doubled this often while its moves are few.
FIRST_BOX, DOUBLINGS = 0.5, 4
# The next box is this many times each price's step, since prices that must move together meet their
# sides in turn.
BOX_GROWTH, BOX_SHRINKING, MOST_ROUNDS = 4.0, 0.8, 40
# A round is solved to this part of the scale, and then scores this close are ties. Each width is
# tried in turn.
SIFTING_ERROR, TIE_WIDTHS = 1e-10, (1e-6, 1e-5, 1e-4)

# Bonuses on the totals that have no price, as parts of the scale. They are tried in turn, until one
# costs no yield.
BONUSES = (2e-5, 1e-6)
# The part of a bonus that smoothing may lose. A cone solver's own noise allows less accuracy.
BONUS_LOSS, BONUS_LOSS_WITH_CONE = 3e-4, 5e-3

# Prices are tested as a proof of infeasibility once a score passes this many scales, and at each
# such growth.
SUSPICIOUS, MORE_SUSPICIOUS = 3.0, 2.5
# After this part of a time limit a stage ends by securing a plan. From a stand-in that costs more,
# so it waits longer.
SECURE, SECURE_FROM_STAND_IN = 0.3, 0.55
