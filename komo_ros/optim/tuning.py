"""The constants that tune the solver, apart from those that a caller chooses in `SolverOptions`."""

from typing import NamedTuple


class SolverTuning(NamedTuple):
    """All are pure numbers."""

    last_pass_gain: float = 2e-2  # share of a step's decrease; a pass that adds less is the last, which saves time
    longest_pass: float = 2.0  # times a pass's full step; beyond twice, a quadratic is higher than where it began
    sufficient_decrease: float = 1e-3  # share of the promised decrease that a step must deliver (Armijo's condition)
    to_boundary: float = 0.99  # share of the way to a barrier that a step may go, so that it stays strictly inside
    curvature_damping: float = 0.3  # share of the curvature along a poor step that becomes damping, to shorten the next
    centred: float = 1e-6  # share of the barrier's weight below which a decrease ends its run; lowering it costs steps
    barrier_gap: float = 1e-5  # share of the cost that may be left above the optimum; each tenth costs one more run
    anytime_steps: int = 2  # Newton steps between updates of the multipliers; raising it tends to the standard method
    anytime_ridge: float = 1e-6  # keeps that update defined where constraints depend on each other
    idle_rounds: int = 30  # updates of the multipliers without a step, after which the problem counts as infeasible


TUNING = SolverTuning()
