"""The constants that tune time parameterization and braking."""

from typing import NamedTuple


class TimingTuning(NamedTuple):
    """A share is a fraction of a limit, unless it says otherwise."""

    # Uniform rescaling
    min_dt: float = 1e-4  # seconds of a spline's step; below this, rounding shows in the accelerations
    frame_share: float = 0.996  # of a Cartesian limit that samples may reach; the rest is for what lies between them
    frame_samples: int = 12  # in each step; raising it costs time, and misses less of a peak
    effort_share: float = 0.994  # of an effort limit that samples may reach; the validator allows for what lies between
    effort_samples: int = 3  # in each step, if no frame is limited; a torque mostly peaks at a step's end
    least_effort_room: float = 0.002  # share that is taken as left to move with, however much holding the load takes

    # Time-optimal parameterization
    joint_share: float = 0.99  # that the velocity profile aims for, since sampling it adds a little
    curvature_share: float = 0.8  # of acceleration and jerk that curves may take; the rest is left to change speed
    passes: int = 3  # forward and backward; each corrects the acceleration that the one before left for curves
    dt: float = 0.025  # seconds of a step; raising it gives fewer points, and a motion two steps' worth longer
    usual_steps: int = 1500  # a longer motion takes longer steps if its tolerance allows, and so validates sooner
    tolerance_share: float = 0.8  # of the path's tolerance that the step is chosen for
    step_rounds: int = 3  # in which the step is still adapted; then it is fixed, so that the slowing converges
    rounds: int = 20  # of slowing down where a limit is passed; uniform rescaling does the rest
    close_enough: float = 1.006  # the uniform slowing that is cheaper to accept than another round
    short_ramp: float = 0.1  # seconds; a ramp up to this costs too little time to search for a shorter one
    ramp_factor: float = 0.8  # from one ramp that is tried to the next; raising it searches more finely
    taps: int = 4  # samples of the moving average in each step; raising it costs time, and smooths more evenly

    # Splines that are timed anew
    worth_retiming: float = 1.04  # times the duration that the joints alone ask for; raising it saves planning time
    spline_samples: int = 6  # of each step, through which the path runs; raising it costs time
    shortest_line: float = 1e-3  # share of the path's length between two of those; closer ones would be noise
    spline_deviation: float = (
        2e-4  # radians or metres off the path; raising it gives fewer points, and fails more often
    )
    polygon_sides: int = 16  # that stand for the circle of a tool's acceleration; 16 lose at most 2 % of it

    # Paths that are given as points
    max_deviation: float = 5e-3  # radians or metres from the lines between the points; raising it stops less often
    spline_share: float = 0.8  # of that for the curve through the points; the rest is for sampling it
    min_duration: float = 0.05  # seconds of a move or a pause, which keeps its points milliseconds apart
    points_dt: float = 0.013  # seconds of a step; shorter than `dt`, since each stop costs two steps
    min_nodes: int = 16  # of a path between two stops, so that a line has some to accelerate over
    nodes_per_line: int = 4  # that stand for each cubic; raising it costs time, and follows the cubic more closely
    max_cubics: int = 5000  # points with velocities; more lie so close that their lines will do for their cubics
    max_steps: int = 200_000  # between two stops, which bounds the memory; that is about an hour of quick motion

    # Braking
    brake_min_step: float = 0.04  # seconds between changes of the deceleration; raising it brakes more softly
    brake_usual_steps: int = 50  # from full speed, at most; a slow joint gets longer steps, to bound the work
    brake_max_steps: int = 2000  # after which a try is given up
    brake_samples: int = 16  # in each step, at which the limits are checked; with fewer, more tries fail
    brake_effort_samples: int = 2  # the same for the torques, which take far longer to find
    brake_bisections: int = 8  # for the hardest deceleration of a step; each halves what is left unused
    brake_deviation: float = 1e-6  # radians or metres off the running trajectory; lowering it adds points
    # A share of the limits, and seconds of delay. The next is tried if a limit is passed between two samples.
    brake_tries: tuple[tuple[float, float], ...] = (
        *((0.97, 0.0), (0.9, 0.005), (0.8, 0.011), (0.6, 0.023)),
        *((0.9, 0.05), (0.9, 0.1), (0.9, 0.2), (0.9, 0.4)),
    )


TUNING = TimingTuning()
