"""The constants that tune trajectory optimization. The solver's own settings are the `SolverOptions` in `solve`."""

from typing import NamedTuple


class TrajoptTuning(NamedTuple):
    """A weight multiplies a residual before it is squared."""

    # Weights
    time_weight: float = 0.5  # the residual of the initial guess's duration; raising it trades smoothness for time
    velocity_weight: float = 0.15  # the residual of a joint at full velocity throughout; raising it shortens the path
    acceleration_weight: float = 0.1  # the same at full acceleration; raising it smooths the motion
    position_weight: float = 10.0  # for each radian past a position limit; raising it leaves less to be clipped
    fixed_time_share: float = 0.985  # of the rate limits that is aimed for where no rescaling can follow
    fixed_time_weight: float = 4.0  # times the usual weights of the limits, in that case

    # Collisions
    usable_margin: float = 0.4  # share of the margin that an unconstrained move may lose; raising it saves steps
    usable_depths: tuple[float, float] = (2e-3, 4e-3)  # metres: the least and the most that this may be
    end_margin: float = 0.9  # share of its distance at an end that a pair keeps there, so that the end is feasible
    ramp_steps: int = 4  # over which a margin grows back from an end; raising it lets the robot leave more gently
    resting_weight: float = 30.0  # more, at an end where a pair touches, since it has no margin to absorb an error
    link_lookahead: float = 0.005  # metres beyond their margin at which two links get a row; raising it adds rows
    distance_precision: float = 5e-4  # metres; lowering it costs iterations of GJK
    rel_err: float = 6.0  # for each metre of tolerance; most of a coarse run's distances only warn of what lies ahead
    sweep: float = 0.6  # radians that one swept collision query may cover; lowering it misses less, and costs time

    # Constraints that an end meets only to within their tolerance. These are shares of that tolerance.
    negligible_miss: float = 0.02  # which the solver's own tolerance absorbs
    inner_range: float = 0.4  # that a relaxed equality allows away from the ends; the rest is for between the steps
    least_room: float = 0.02  # between the range and the tolerance that a weight assumes, which keeps it finite
    fade: float = 0.4  # share of the duration over which the range narrows; lowering it asks for a sharper correction

    # Runs
    max_step: float = 0.5  # radians or metres that a control point moves at once; beyond, linearization misleads
    usual_steps: int = 48  # the penalty is a sum over the steps, so past these it starts lower
    pass_budget: int = 600_000  # passes times variables in one Newton step, which cannot be interrupted
    rounds: int = 4  # runs from one initial guess; raising it delays the next guess
    max_steps: int = 400  # past these a repair does not double them, to bound its time
    detour: float = 1.3  # times the unobstructed duration, above which a guess has much to gain from cutting corners


TUNING = TrajoptTuning()
