"""The constants that tune how Cartesian paths are followed."""

from typing import NamedTuple


class CartesianTuning(NamedTuple):
    """Metres along the path are those of its parameter s."""

    # Which solutions are tried
    search_breadths: int = 5  # IK searches along a path, each from more starts; raising it delays a refusal
    half_turn_tries: int = 4  # choices of direction tried for each half turn of a path; raising it delays a refusal
    loose_gain: float = 0.005  # metres further that a loose solution must get for its failure to count as a new one
    crawl_speed: float = 0.25  # share of a blended motion's top speed below which stopping at the corners is tried too
    stop_gain: float = 0.95  # share of the blended motion's duration that a motion with stops must beat
    given_turn_cost: float = 1.25  # times the least joint travel, up to which the poses' turn about the tool is kept

    # What counts as on the path
    near_share: float = 0.3  # of the goal's tolerances; the rest is for rounded corners and the validator's bounds
    rough_share: float = 0.1  # of that, to which IK is solved while searching; lowering it costs iterations
    fine_tolerance: float = 1e-8  # metres, for states that are differentiated to be timed
    fine_damping: float = 1e-5  # keeps those states smooth at a singularity
    loose_share: float = 0.62  # of each tolerance for a loose solution, which is nearly all that the validator allows
    loose_damping: float = 1e-3  # raising it gives up a nearly singular direction sooner

    # IK along the path
    stride: float = 0.02  # metres from one state to the next; raising it saves time, and may step over an obstacle
    min_stride: float = 2e-5  # metres, at which halving the stride is given up
    singular_stride: float = 5e-4  # metres, at which a singularity is passed through, and no longer gone around
    loose_stride: float = 5e-3  # the same for a loose solution
    singular_value: float = 2e-3  # metres by which a radian moves the tool, in a direction that counts as lost
    nudge: float = 0.05  # radians by which a singular state is moved to either side, to where IK has a gradient
    max_move: float = 0.15  # radians or metres of any joint in one stride; more counts as a jump to another solution
    iterations: int = 8  # of IK for each state; one that needs more gets a shorter stride
    fine_iterations: int = 5  # for a state that is interpolated between two solved ones, and so begins close
    batch_states: int = 256  # that are solved in one call; a longer path is solved stride by stride
    beam_width: int = 16  # states kept at each s; raising it finds more ways round obstacles, and costs time
    null_space_step: float = 0.12  # radians in each stride by which those spread; raising it explores faster
    alike: float = 0.04  # radians within which two of them count as one

    # Optimizing the redundant joints
    spline_stride: float = 0.08  # radians of a step; lowering it follows the path more closely, and costs time
    spline_steps: tuple[int, int] = (16, 1000)  # the fewest and the most
    smoothings: int = 4  # of the control points' spacing; raising it evens out the steps
    radians_per_metre: float = 2.0  # of the path, so that a part in which the joints hardly move gets steps too
    collision_weight: float = 400.0  # a cost, since a path may run nearer to its work than the margin
    end_steps: int = 4  # at the end in which the whole margin is asked for; raising it moves away sooner
    limit_room: float = 0.1  # radians or metres from a position limit at which a cost begins
    limit_weight: float = 0.3  # of that cost; raising it keeps further from the limits, by a longer way
    path_tolerance: float = 1e-3  # metres; projection does the rest
    slowdown: float = 4.0  # times the duration that the limits ask for, so that only the shape counts
    parts: int = 4  # into which each step is cut for timing; raising it costs IK, and resolves curves better

    # Timing
    metres_per_radian: float = 0.07  # that the joints' travel counts for, where they move far and the tool does not
    hairpin: float = 0.6  # share of s that the tool covers in rounding a bend of about 105 degrees
    direct_stride: float = 0.1  # radians of a step where the optimizer does the timing; lowering it costs time
    direct_steps: int = 20  # the fewest there
    direct_evaluations: int = 12  # after which that is given up for TOPP
    direct_duration: float = 1.3  # times the initial guess's duration, above which TOPP may well be quicker
    polish_evaluations: int = 8  # for the optimizer to improve on TOPP; raising it costs time

    # Explaining a failure
    reach_ahead: tuple[float, ...] = (0.002, 0.01, 0.03, 0.1)  # metres past it at which the arm's reach is tested
    reach_starts: int = 24  # of IK for each; with fewer, more poses are wrongly called out of reach
    reach_iterations: int = 60  # for each start, which may be far away


TUNING = CartesianTuning()
