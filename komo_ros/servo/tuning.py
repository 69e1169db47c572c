"""Constants that tune the servo. They change how it moves, and never what the validator accepts."""

from typing import NamedTuple


class ServoTuning(NamedTuple):
    """A share is a fraction of a limit. A frame's *error* joins radians with metres divided by the arm's length."""

    # Following a target
    response: float = 0.04  # seconds in which a velocity is taken up; lowering it passes more of a target's noise on
    response_periods: float = 2.5  # the least periods in that time, or the loop would ring
    position_gain: float = 0.28  # the share of an error that is made up in that time; above 0.3 it overshoots
    arrival_share: float = 0.7  # of the acceleration that an arrival counts on; raising it overshoots
    rate_share: float = 0.995  # of the rates that are aimed for, which keeps rounding away from the limits
    least_length: float = 0.1  # metres that are taken as the length of an arm that has none, such as a gantry
    least_singular_value: float = 0.03  # below it a direction is damped; raising it gives up accuracy sooner
    curvature: float = 0.2  # error per squared radian near a singularity; lowering it overshoots at the edge of reach
    lost_share: float = 0.2  # of the desired velocity that must be lost for the status to name a singularity
    negligible_speed: float = 1e-5  # radians or metres a second, below which the robot is left to rest
    least_speed: float = 1e-3  # a lower `speed` counts as zero
    joint_tolerance: float = 1e-4  # radians or metres within which a joint target counts as reached

    # Predicting a moving target
    short_window: float = 0.1  # seconds of targets that are fitted; raising it trails on curves
    long_window: float = 0.3  # likewise for a noisy target
    as_well: float = 4.0  # times the short fit's variance that the long one may have; raising it also trails
    fit_samples: int = 5  # that are kept even if they are older, and that an acceleration needs
    longest_interval: float = 0.25  # seconds between two targets, beyond which they are unrelated
    overdue: float = 2.5  # intervals without a change, after which a target has stopped
    jump_speed: float = 8.0  # metres or radians a second; a target that changes faster has jumped
    significance: float = 3.0  # standard errors that a fitted rate must exceed; raising it ignores more noise

    # Barriers
    barrier_time: float = 0.08  # seconds in which the room before a barrier may be used up
    stop_share: float = 0.6  # of the braking time that is looked ahead at full speed; a half is the bare stop
    stop_ramps: float = 1.5  # ramp times that are looked ahead on top of that
    margin_share: float = 0.5  # of `collision_margin`; a servo has to get closer than a plan's free motion does
    least_margin: float = 1e-3  # metres that are kept even with no margin, for the error of a linear model
    reach: float = 0.024  # metres past the margin in which a pair is seen; raising it brakes sooner, and costs time
    hull_tolerance: float = 2e-3  # metres of concavity that are taken as filled; lowering it costs time on meshes
    rel_err: float = 0.1  # the share by which a distance may be off; likewise
    sweep_length: float = 0.12  # radians or metres of one sweep ahead; raising it cuts more of an arc's bulge
    most_sweeps: int = 8  # which bounds the time of a step
    recovery: float = 2e-3  # a pair within its margin gains the distance that it would move in so many seconds
    pressing: float = 0.05  # share of the desired speed that counts as moving there, or a soft row would creep
    joint_margin: float = 5e-5  # radians or metres that are kept from a joint limit
    holding_share: float = 0.93  # of an effort limit that holding still may take; the rest is left to brake with
    effort_share: float = 0.97  # of an effort limit that accelerating may take
    braking_effort: float = 0.6  # of the spare torque that a stop counts on, since the posture changes on the way
    barrier_weight: float = 100.0  # of a barrier's row against the target's; raising it holds a margin more stiffly
    bound_weight: float = 1e3  # likewise for a joint's bounds
    damping: float = 0.03  # per unit of desired velocity, on leaving the free solution; lowering it can chatter
    least_damping: float = 1e-4  # keeps the equations regular
    newton_steps: int = 30  # of one least-squares problem; a handful are usual

    # Stops
    ramp_growth: float = 1.3  # from one length of a stop's first ramp that is tried to the next
    enough_clearance: float = 1e-4  # metres; the validator looks for no more, which would only cost time
    escape_clearance: float = 1.5e-3  # metres that the first move out of a contact aims for
    escape_slope: float = 0.05  # the least sine of the angle, in joint space, at which that move leaves

    # Going round
    stuck_time: float = 0.3  # seconds over which progress is judged
    least_progress: float = 0.15  # the share of its error that a blocked robot must make up in that time
    ample_progress: float = 0.06  # or else this much error, at full speed
    target_still: float = 2e-3  # error by which a target may move while the robot waits for a plan
    target_moved: float = 0.15  # error by which it may move before the way round is given up
    first_pause: float = 0.5  # seconds after a plan that failed; each further failure doubles it
    longest_pause: float = 8.0  # seconds
    way_acceleration: float = 0.8  # share that a way round is planned with, so that it can brake anywhere
    way_velocity: float = 0.9  # likewise; `speed` may fall that far before the way is planned anew
    speed_change: float = 2.0  # the factor by which `speed` may exceed the way's before that
    way_lead: float = 0.1  # seconds of the way that are commanded before a stop; half of it bears late ticks
    plan_wait: float = 0.3  # periods that a resting servo sleeps, to leave the interpreter to its own planning thread


TUNING = ServoTuning()
