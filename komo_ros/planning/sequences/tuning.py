"""The constants that tune how goals are passed in motion."""

from typing import NamedTuple


class BlendingTuning(NamedTuple):
    """Of passing goals in motion. A share is of a goal's or a path's tolerance."""

    tolerance_share: float = 0.9  # that a goal is passed within; the rest is for what the optimizer leaves unmet
    tolerance_slack: float = 0.08  # share past that which it takes as harmless; lowering it stiffens the problem
    path_share: float = 0.3  # by which a Cartesian path may be missed at the steps; the rest is for between them
    path_points: int = 200  # of the polyline that stands for it; with fewer, a large turn leaves its chords
    most_steps: int = 40  # of a motion that was timed anew, with far more; raising it costs time
    inner_shares: tuple[float, ...] = (0.15, 0.5)  # of the step beside a join, at which an equality is held too
    line_lead: float = 0.08  # seconds of the free motion that belong to the part of a slow line
    at_limit: float = 1e-3  # radians or metres from a position limit, within which a joint rests as a goal is passed
    as_quick: float = 1e-4  # seconds that a run may take longer than with stops, as rounding a fixed duration does
    resolution: tuple[int, float, float] = (2, 0.01, 1.0)  # of collisions, for a motion that no search has set it for
    # Where gravity takes most of a torque, a small excess would take much slowing of the whole run to remove.
    effort_share: float = 0.99  # of the effort limits that the optimizer aims for
    tight_tolerance: float = 0.005  # of its constraints then, or where no rescaling can follow; lowering it costs time
    join_weight: float = 2.0  # for a mismatch of two splines, in shares of the rate limits
    time_weight: float = 0.7  # for each motion, on the duration of all; raising it favours that over the short motions
    window: int = 8  # motions that are optimized at once; the time of a step grows with its cube
    overlap: int = 2  # of those, that the next window optimizes again
    # Each window is solved twice. The limits are measured at a guess's step length, which the first run changes much.
    evaluations: tuple[int, ...] = (10, 50)  # raising them costs time, and gains little
    penalties: tuple[float, ...] = (0.3, 10.0)  # that they begin with; raising them keeps nearer to the guess
    cost_tolerance: float = 1e-2  # share of the cost that a step must gain for another to follow
    rounds: int = 3  # of optimizing and validating, after which the robot stops at the goal that is in the way
    spare_time: float = 1.0001  # factor on the shortest times, for rounding them to nanoseconds


BLENDING = BlendingTuning()
