"""Every tuned number of the large-sample method, with its reason.

They decide how soon a solve ends, and never whether its answer is right: `certificate` judges that.
The *scale* is the size of the objective's terms, a *width* the range of scores that tie, and the
*loss* the expected cost of smoothing.
"""

from __future__ import annotations

import math
import sys
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Tuning:
    """The tuned numbers. A solve gets them in its `Settings`, so none can change another's."""

    # Beyond this many free totals, or deliveries where none is free, a dense step costs more than a
    # pass.
    most_free: int = 120
    most_pinned: int = 250

    # The start. Known prices are about this part of the scale from the answer.
    warm: float = 0.01
    # A first guess is about this part of a usual score from it, and the first step may go this many
    # temperatures.
    cold: float = 1 / 18
    first_radius: float = 4.0
    # The first loss is this part of temperature^2 / scale, which is about what one large contract
    # would lose.
    first_loss: float = 0.1
    # A start that has not settled in this many steps is too cold for the way that its prices have
    # to go, as in a book that is sold out. It is heated by one stage, at most this many times.
    first_steps: int = 20
    heatings: int = 3

    # Cooling. Smoothing may cost this part of the tolerance, and after a failed finish this many
    # times less.
    target: float = 0.5
    tightening: float = 4.0
    # Under caps a stage is dear, and the finishers lose next to nothing of its value.
    capped_target: float = 0.8
    # The gap falls like the square of the temperature, and the last stage aims this far below the
    # target.
    overshoot: float = 2.3
    # A smaller factor is not worth a stage, and after a larger one the tangent no longer lands near
    # the path.
    slowest_cooling: float = 1.5
    fastest_cooling: float = 6.0
    # A gap that falls more slowly than this power of the temperature is kept up by the wide ties.
    slow_fall: float = 0.7
    # Within this many targets, a gap that has stopped falling is mostly the error of the tangent.
    near_target: float = 8.0
    # Below this part of the scale, rounding decides the ties. Prices whose gap is as small are
    # exact.
    coldest: float = 1e-10
    # At exact prices, scores tie within this part of the last temperature.
    exact_tie: float = 1e-3
    # A descent gives up after this many finishes, of which this many may sift.
    finishes: int = 5
    siftings: int = 2

    # The sample. It starts at a size whose pass costs about as much as a step, and grows by this
    # factor.
    first_rows: int = 7000
    growth: int = 4
    # Under a regulariser it stays at this size until it is cold.
    regularized_rows: int = 28_000
    # Its own error is about this over the rows. It is kept near the gap, or near this times the
    # squared part that ties.
    rows_times_gap: float = 7.0
    tied_gap: float = 0.0036
    # Beyond this part of the contested rows, most of them tie.
    mostly_tied: float = 0.5
    # A pass over so many qualities takes half a second. With so many rows for each contract, a few
    # such passes do.
    dear_entries: int = 20_000_000
    rows_by_contract: int = 200
    # With more contracts than this content to go off target, a pass spends most of its time on the
    # pool.
    large_pool: int = 20
    # A subsample of such a sample keeps this many idle rows, and all that come within this part of
    # a price of being won.
    idle_rows: int = 3000
    idle_margin: float = 0.02

    # Newton's steps. A stage has settled when the next would gain this part of the loss. With
    # thousands of prices some small cell is always past a kink, so more must be left.
    gain_left: float = 0.03
    sparse_gain_left: float = 0.25
    # How far a scaled total may be off: after a stage of few prices, before the master, and in a
    # rule without a table.
    rough_miss: float = 0.1
    near_miss: float = 0.01
    no_miss: float = 1e-8
    # Rounding and a cone solver's noise set a floor. A miss below each level is given up unless it
    # halves in so many steps.
    patience: tuple[tuple[float, int], ...] = ((3e-8, 4), (1e-4, 8), (math.inf, 30))
    # One that changes by less than this part has the last level's patience.
    same_miss: float = 1e-3
    most_steps: int = 120
    # A step may rise by the loss, and by this part of that at each next one: one past a kink shows
    # the curvature there.
    allowance_decay: float = 0.64
    # Nor is it shortened if the slope at its end is under this part of the first, while it rises by
    # at most so many losses.
    flat_slope: float = 0.15
    most_rise: float = 10.0
    # The bounds on how a line search shortens a step, and how often it tries.
    shortening: tuple[float, float] = (0.1, 0.6)
    most_shortenings: int = 8
    # A radius is at least this many widths at first, and at most this part of a usual score.
    least_radius: float = 0.6
    most_radius: float = 0.3
    # Newton's own step gains half of what its slope promises. Outside this range the least radius
    # shrinks or grows.
    fair_gain: tuple[float, float] = (0.1, 0.7)
    shrinking: float = 0.6
    widening: float = 2.0
    # A price whose residual changes sign keeps this part of its step: a little under half, so that
    # it cannot cycle.
    bisection: float = 0.4
    # A step that passes a radius this many times is damped anew.
    overrun: float = 10.0
    # Where the Hessian alone would keep a step within its radius, this part of the damping stays,
    # as the Hessian may end.
    damping_kept: float = 0.36
    # The tangent is a finite difference over this part of the temperature, and is trusted to this
    # many widths.
    nudge: float = 1e-4
    tangent_radius: float = 2.0
    # Whether a stage is first judged at its own prices, which spares the tangent if it is cold.
    is_judged_in_place: bool = False

    # The step solvers. Conjugate gradients stop at this part of the first residual, or in `saddle`
    # at this part of the first energy or after so many iterations.
    residual_left: float = 1e-4
    energy_left: float = 1e-3
    most_gradients: int = 40
    # A sparse step may be inexact by this part of the loss. It is the weight of the barrier, or ten
    # times Clarabel's gap.
    step_error: float = 0.1
    # Sparse steps in Clarabel take some seconds over so many entries of their Hessians in all. A
    # bonus is then dropped, and sifting is worth its cost.
    dear_effort: int = 500_000
    # Whether Clarabel refines the linear solves of a dense step, for the last digits of a bound.
    refines: bool = True
    # An interior iteration goes this part of the way to a boundary, and the last leaves this part
    # of the first one's work.
    to_boundary: float = 0.95
    undone: float = 0.01
    most_iterations: int = 60
    # A constraint that is missed by more than rounding keeps only a part of its relaxation, so that
    # its multiplier grows.
    met: float = 1e-10
    relaxation_kept: float = 0.1

    # Short lists. Rows with fewer contracts gain too little from one, and one is made anew after
    # this much cooling.
    long_row: int = 8
    relist: float = 5.0
    # Where passes are dear, a list that keeps more than this part of the qualities is not worth its
    # memory.
    most_listed: float = 0.25
    # A usual price may move by this part of its bid price before its list is made anew, and no
    # price by more than this.
    margin: float = 0.12
    most_margin: float = 0.5

    # The master. So many tie sets in all, or so many for each contract and group, repair a miss and
    # still solve at once.
    master_sets: int = 400
    sets_by_group: int = 4
    # Over fewer qualities than this, so many passes take less time than cvxpy needs to write it.
    cheap_entries: int = 500_000
    steps_before_master: int = 6
    # On so few rows the master is quick too, and its split of the ties is the exact one.
    rows_for_master: int = 1000
    # Under caps a tie is a single view, so it takes more of them.
    master_views: int = 1500
    # With thousands of prices it takes seconds, and repairs only a residual below this.
    repairable: float = 1e-4

    # Sifting begins with so few moves, and a round of so many costs about a stage. The most are for
    # when cooling stalls.
    few_moves: int = 8000
    round_moves: int = 12_000
    most_moves: int = 100_000
    # The first box is this many widths, and is doubled this often while its moves are few.
    first_box: float = 0.5
    doublings: int = 4
    # Under caps a stage is sifted from this gap on, where its rule costs a policy next to nothing.
    capped_sifting_gap: float = 1e-4
    # Under caps no box is narrower than this part of the scale. The master's prices may move this
    # many widths before a total is left unmet, and its multipliers as many times further.
    least_box: float = 1e-6
    firm_box: float = 30.0
    # The next box is this many times each price's step, since prices that must move together meet
    # their sides in turn.
    box_growth: float = 4.0
    box_shrinking: float = 0.8
    most_rounds: int = 40
    # A round is solved to this part of the scale, and then scores this close are ties. Each width
    # is tried in turn.
    sifting_error: float = 1e-10
    tie_widths: tuple[float, ...] = (1e-6, 1e-5, 1e-4)

    # Bonuses on the totals that have no price, as parts of the scale. They are tried in turn, until
    # one costs no yield.
    bonuses: tuple[float, ...] = (2e-5, 1e-6)
    # The part of a bonus that smoothing may lose. A cone solver's own noise allows less accuracy.
    bonus_loss: float = 3e-4
    bonus_loss_with_cone: float = 5e-3

    # Prices are tested as a proof of infeasibility once a score passes this many scales, and at
    # each such growth.
    suspicious: float = 3.0
    more_suspicious: float = 2.5
    # After this part of a time limit a stage ends by securing a plan. From a subsample that costs
    # more, so it waits longer.
    secure: float = 0.3
    secure_from_subsample: float = 0.55
    # It is secured again once this many times as much of the limit has been used.
    secure_again: float = 1.5

    def for_nearby_prices(self) -> Tuning:
        """Return the tuning for a start from the prices of nearly the same problem and rows.

        A subsample's own error would only lead those prices away, so the first stage has every row.
        The Hessian there is good, so the first step may be long. That stage is mostly cold already,
        so it aims at once at the last miss, and is judged without a tangent.
        """
        return replace(
            self,
            first_rows=sys.maxsize,
            first_radius=10.0,
            rough_miss=self.near_miss,
            is_judged_in_place=True,
            refines=False,
        )


TUNING = Tuning()
