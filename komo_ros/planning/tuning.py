"""The constants that tune planning, in one record for each of its packages."""

from typing import NamedTuple

import numpy as np

from komo_ros.approx.motion_check import MotionCheckOptions


class RequestTuning(NamedTuple):
    """Raising a size gives fewer warnings. Raising what a worker keeps takes memory, and saves preparing it again."""

    huge_size: float = 50.0  # metres across, from which a shape is probably in millimetres
    wall_thickness: float = 2.0  # metres; a huge primitive that is thinner is a floor or a wall
    far_distance: float = 100.0  # metres from the origin, from which a position is probably in millimetres
    finger_travel: float = 0.1  # metres; a joint that the group carries, and that moves no shape further, is a finger
    most_warnings: int = 10  # of one kind; the rest are only counted
    kept_planners: int = 4  # by each worker of a batch
    kept_scenes: int = 8  # the same, unless together they have more triangles and points than one scene may
    many_obstacles: int = 100  # a scene with more is kept by workers even if it has no mesh or cloud
    worker_tries: int = 4  # of a request whose worker fails; raising it delays the report of a lost executor
    dask_patience: float = 2.0  # seconds without a result, after which Dask is asked whether it still takes work


class GoalTuning(NamedTuple):
    """None of these changes what the validator accepts."""

    loose_tolerance: float = 0.01  # in a task's units; under path constraints this wide, the end state stays fixed
    reached_position: float = 1e-4  # metres from a pose goal, at most, within which the robot stands still
    reached_angle: float = 1e-3  # the same in radians; raising either leaves larger errors uncorrected
    segment_play: float = 0.25  # share of an approach's tolerances by which the optimizer may move its end
    kept_turn: float = 0.5  # share of the tolerance of a kept orientation that the goal state may use
    same_orientation: float = 0.02  # share of the tolerance within which poses of any_of keep the same orientation
    mixed_tilt: float = 0.45  # share of max_tilt within which poses of any_of that differ in their z axes all serve
    tilt_turn: float = 0.04  # share of max_tilt by which a goal state may miss its orientation
    posture_weight: float = 3.0  # seconds that a radian from the posture counts for; raising it minds the time less
    posture_precision: float = 0.3  # per radian, of the cost that keeps an end which may move near to the posture
    as_preferred: float = 0.05  # seconds behind the best state within which a first search may end at another
    holdable: float = 0.985  # share of an effort limit that a goal state may take; the rest is left to move with
    limit_precision: float = 1e3  # per radian, of the task that ends a motion within limits that its start is past
    limit_inset: float = 1e-4  # radians or metres inside those limits at which it aims
    speed_tolerance: float = 0.02  # share of a speed limit that the optimizer may miss; the validator allows none
    narrow_position: float = 0.005  # metres; a region this small is tried only at its center, which saves a search
    narrow_angle: float = 0.02  # the same in radians
    kept_speed: float = 0.95  # share of tool_speed below which a result warns that it was lost
    speed_samples: int = 4  # of each step, for that warning and for the times at which poses are passed
    spot_turn: float = 0.02  # metres for each radian, below which a leg is a turn on the spot, and timed by its angle


class SearchTuning(NamedTuple):
    """Kernels read these as constants. A probability is that of one kind of move."""

    # Initial guesses. The attempts take these motion checks in turn: coarse ones are quick, and fine ones find gaps.
    checks: tuple[MotionCheckOptions, ...] = (
        MotionCheckOptions(2e-3, 0.02, 0.25),
        MotionCheckOptions(2e-3, 0.02, 0.25),
        MotionCheckOptions(1e-3, 0.01, 0.15),
        MotionCheckOptions(2e-4, 0.003, 0.08),
        MotionCheckOptions(2e-5, 0.0, 0.04),
    )
    first_steps: int = 64  # at most, of the first spline; a request for more is solved with few first, which is quick
    loose_steps: int = 24  # under constraints so wide that the motion is nearly a plain one; more is slower

    # RRT-Connect
    longest_edge: float = 0.99  # were it a whole number of check intervals, rounding would decide how it is cut up
    sampling_range: float = 2 * np.pi  # around the ends, of a joint with wider limits; a full turn has every posture
    larger_tree: float = 0.02  # probability; the smaller tree is mostly the one in a narrow place
    by_end_effector: float = 0.75  # probability of starting at the node whose end effector is nearest to the sample's
    partial_move: float = 0.6  # probability of moving only some joints, which slides along an obstacle
    moving_joints: float = 0.4  # share of the joints in such a move
    short_move: float = 0.08  # probability of less than one check interval, which gets out of the tightest places
    task_space_move: float = 0.5  # probability; more suits shelves, and less suits open space
    task_space_shift: float = 0.35  # metres that such a move shifts the end effector; longer ones are blocked more
    task_space_noise: float = 0.6  # most joint motion beside that; more explores the null space
    turn_cost: float = 0.1  # square metres for a square radian; more keeps the end effector's orientation better
    task_space_damping: float = 1e-3  # the same, of the quickest joint; more follows the shift less exactly
    slowness_power: float = 1.5  # of a joint's slowness, which gives its weight there; more spares slow joints
    most_joint_weight: float = 100.0  # so that a very slow joint still moves
    most_end_effectors: int = 4  # each adds three coordinates to every nearest-neighbour query
    joint_penalty: float = 0.3  # squared length that a blocked move adds to a node's distance; more avoids it sooner
    end_effector_penalty: float = 0.02  # the same in square metres, for the distance between end effectors
    worth_keeping: float = 0.3  # share of a blocked connection that makes a node; less checks more and adds more
    zooms: tuple[float, ...] = (2.0, 4.0, 8.0, 16.0, 32.0, 64.0)  # factors on the moves of a robot with long axes
    zoom_range: float = 4.0  # metres that such an axis is sampled further on each side, for each unit of zoom

    # Its rounds
    work_alone: int = 8_000  # before there is a second worker, which most searches would not repay
    work_per_round: int = 5_000  # between two exchanges of nodes; more exchanges less, and ends later
    nodes_per_round: int = 400  # that a worker may add; more reserves more memory
    rounds: int = 30  # in the first attempt; more is later to start afresh, with other goals and finer checks
    constrained_rounds: int = 15  # the same under constraints, which more often cut a goal off from the start
    python_rounds: int = 2  # the same if a constraint's map runs in Python, where a round takes far longer

    # Shortcutting
    lookahead: int = 16  # vertices ahead that each one tries to reach; more checks more long edges
    shortcuts: int = 8  # that are checked, at least; more leaves less to the optimizer
    work_per_shortcut: int = 25  # of the search, that earns one more: a path that was hard to find has more to lose
    most_shortcuts: int = 120  # past which the optimizer is the cheaper way to improve a path
    most_constrained_shortcuts: int = 20  # the same under constraints; fewer cost the optimizer more than they save
    shortcut_work: int = 200  # that a shortcut may take on average, which bounds the time among costly shapes
    least_gain: float = 0.004  # share of the length for which a shortcut is worth checking
    partial_shortcut: float = 0.6  # probability of keeping the vertices, and straightening only some joints
    gentle_shortcut: float = 0.3  # probability that this goes only part of the way, which is free more often
    all_joints: float = 0.15  # probability that it moves every joint
    other_joints: float = 0.2  # share of the joints that it moves otherwise, besides one

    # Projection onto constraints
    projection_step: float = 0.4  # of any joint, at most; more may end further from where it began
    cost_weight: float = 0.03  # against a constraint's weight of one; more leaves constraints further to go
    met: float = 0.1  # share of its tolerance at which a constraint needs no more steps
    edge_iterations: int = 6  # for each state along an edge, which begins near to the constraints
    projection_work: int = 8  # that such a projection counts for; more makes a round shorter
    most_edge_states: int = 400  # which bounds the length of a projected edge
    loose_end: float = 0.05  # length of an end's projection, past which a path goes through that projection

    # States that meet tasks
    waypoint_starts: int = 32  # projected in one round; more finds more postures
    waypoint_iterations: int = 30  # of such a projection, which may begin far away
    waypoints_kept: int = 6  # as goals of a search; more lets it end at a further one
    patience: int = 12  # rounds without a state that meets the constraints; more refuses later
    long_patience: int = 400  # rounds if states meet them but collide, since a free one may be rare, as in a cage
    patience_share: float = 0.2  # of the deadline that those may take
    goal_stages: int = 8  # in which the start is drawn to a goal's pose; more keeps its posture better
    goal_scatter: float = 0.2  # of each joint, in all such starts but the first; more tries other postures
    goals_kept: int = 8  # of those states; more lets the search end at a further one
    nearly_met: float = 0.05  # of each joint from the constraints, which the optimizer makes up within the tolerances

    # Paths on which the robot can hold its load
    holding_step: float = 0.05  # between the states of a path at which that is checked; raising it misses more
    holding_rim: float = 0.04  # share of an effort limit that a search around such states aims to stay below it

    # Linear approaches and departures
    segment_steps: int = 28  # at least, of a motion that has one; more blends it in more finely, and is slower
    fewest_part_steps: int = 3  # of a segment, so that a cubic spline can be straight there
    # Too little time for a segment slows the whole motion, and too much only that segment.
    segment_times: tuple[float, ...] = (0.85, 1.15)  # times its time from rest to rest, in alternate attempts
    blended_share: float = 0.7  # of the time with a stop at each segment's end, that a motion takes without those
    segment_slowness: float = 1.4  # times its length over its speed, which leaves time to start or to stop on it
    longest_segment_time: float = 1.0  # seconds at its speed, up to which the optimizer itself keeps that speed
    most_segment_share: float = 0.7  # of the time; even a very short free part needs some to turn onto a segment

    # The timing of an initial guess
    min_task_duration: float = 1.0  # seconds of a guess whose speed a task sets; its path may have no length
    step_length: float = 0.3  # radians of path for each step; lowering it costs time, and allows tighter turns
    fewest_steps: int = 16  # of any motion; raising it costs time, and allows shorter ramps
    cruising_steps: int = 21  # the same for a motion that is mostly at full speed
    most_steps: int = 48  # of a first guess; a repair may add more
    guess_slowdown: float = 1.002  # were a guess exactly at its limits, rounding would choose the active ones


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

    # Effort limits
    effort_weight: float = 2.0  # times a rate limit's, since gravity leaves only a part of a torque to be slowed away
    effort_lookahead: float = 0.75  # share of a limit from which a torque has a row; lowering it costs time
    fixed_effort_share: float = 0.96  # of a limit that is aimed for where no rescaling can follow
    holding_share: float = 0.94  # of a limit that holding the robot still may take on the way, so that it can move
    mild_acceleration: float = 0.6  # share of a guess's time that a tool's acceleration may ask for, to be optimized
    tolerable_slowdown: float = 1.05  # by the efforts that a rough run leaves unmet, past which a thorough one follows

    # Runs
    max_step: float = 0.5  # radians or metres that a control point moves at once; beyond, linearization misleads
    usual_steps: int = 48  # the penalty is a sum over the steps, so past these it starts lower
    pass_budget: int = 600_000  # passes times variables in one Newton step, which cannot be interrupted
    foreseen: float = (
        0.5  # share of the cost tolerance by which a plain move's step may miss its promise, and be the last
    )
    rounds: int = 4  # runs from one initial guess; raising it delays the next guess
    max_steps: int = 400  # past these a repair does not double them, to bound its time
    detour: float = 1.3  # times the unobstructed duration, above which a guess has much to gain from cutting corners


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
    regular_determinant: float = 1e-4  # of a square Jacobian; a description's rounding leaves a singular one far less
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
    even_speed: float = 1.1  # times min_tool_speed, of a second timing; raising it is quicker, and dips further
    hairpin: float = 0.6  # share of s that the tool covers in rounding a bend of about 105 degrees
    direct_stride: float = 0.1  # radians of a step where the optimizer does the timing; lowering it costs time
    direct_steps: int = 20  # the fewest there
    direct_evaluations: int = 12  # after which that is given up for TOPP
    direct_duration: float = 1.3  # times the initial guess's duration, above which TOPP may well be quicker
    polish_evaluations: int = 8  # for the optimizer to improve on TOPP; raising it costs time

    # Explaining a failure
    reach_ahead: tuple[float, ...] = (0.002, 0.01, 0.03, 0.1)  # metres past it at which the arm's reach is tested
    near_singular: float = 0.03  # metres by which a radian moves the tool, below which a singularity is blamed
    reach_starts: int = 24  # of IK for each; with fewer, more poses are wrongly called out of reach
    reach_iterations: int = 60  # for each start, which may be far away
    dead_end_starts: int = 96  # of IK before a partial path is given up; with fewer, more narrow ways are missed


class PipelineTuning(NamedTuple):
    """Raising a count of attempts gives shorter motions or fewer refusals, and takes longer."""

    retries: int = 1  # attempts after a valid motion that is not good enough
    slowdown: float = 3.0  # times its initial guess's duration, past which an optimized motion has gone wrong
    slow_retries: int = 6  # attempts after such a motion
    goal_misses: int = 3  # attempts that may miss the goal; one that is only a cost is missed from every guess alike
    grazing: float = 0.1  # share of the collision margin; a motion with less clearance ranks behind all others
    standing_time: float = 0.1  # seconds between the two points of a motion that goes nowhere
    blame_samples: int = 40  # states on the straight path in which a failed search looks for the pair to name
    reserved_time: float = 0.5  # share of the time left that one alternative goal leaves to those after it
    finest_cut: float = 0.002  # metres to within which the valid part of a path is found, if max_step is as small
    coarsest_cut: float = 0.01  # the same for a large max_step; raising either saves plans, and returns less path
    partial_deadlines: float = 2.0  # times the planner's deadline, after which no longer part is looked for
    travel_samples: int = 8  # of each piece of a trajectory, to measure how far a frame travels


class SequenceTuning(NamedTuple):
    """Raising a count finds more sequences or shorter ones, and takes longer."""

    beam_width: int = 5  # nodes that a goal is reached from, before the best way on is chosen
    rivals: int = 1  # further nodes in one situation that are expanded, if they promise a quicker way
    least_gain: float = 0.03  # seconds that a second node in one situation must save to some state, to be expanded
    rival_seconds: float = 0.2  # by which the way to that state may then still be slower than the best one
    postures: int = 6  # kept of one pose in the first round
    same_pose_cost: float = 0.15  # seconds by which each further posture of a pose ranks lower
    travel_weight: float = 0.1  # of all joints' travel in a node's cost, since the slowest joint alone leaves many ties
    poses_per_batch: int = 150  # of any_of, for which one more batch of inverse kinematics is run
    chains: int = 6  # of nodes whose motions are planned in one round
    rounds: int = 3  # unless more initial guesses may help, which go on until the deadline
    reserved_time: float = 0.3  # share of the time left that a motion leaves to those after it
    kept_pairs: int = 100_000  # of the collision models that a sequence keeps at once, which is about 15 MB
    joined_motions: int = 8  # optimized as one problem; if any of them is then invalid, the gain of all is lost
    evaluations: int = 25  # of that problem, which starts from valid motions
    penalty: float = 1.0  # its first penalty weight; raising it keeps the motions nearer to valid
    cost_tolerance: float = 1e-2  # share of the cost that a step must gain for another to follow
    kept_clearance: float = 0.25  # share of its clearance, up to the margin, that a motion must keep in that
    goal_correction: float = 0.01  # radians or metres by which a joint may then move to meet a goal exactly
    grasp_distance: float = 0.05  # metres from the links, past which attaching an object earns a warning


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


class RoundingTuning(NamedTuple):
    """Of passing goals on the motions' own paths. Metres are those that the tool covers."""

    samples: int = 3  # of each step of a motion, through which its path runs; raising it costs time
    shortest: float = 2e-5  # metres between two of those; closer ones would be noise
    window_nodes: int = 24  # to either side of a corner; raising it follows the rounding more closely
    radius_share: float = 0.9  # of a blend radius that is rounded in; the validator holds the path from 0.95 on
    tolerance_share: float = 0.25  # of a path's tolerances for rounding with no radius; the rest is for the spline
    spline_share: float = 0.2  # of those by which the spline may cut curves; raising it gives fewer points
    joint_deviation: float = 5e-4  # the same in radians or metres of the joints
    bound_window: float = 0.05  # metres of a prescribed path that rounding with no radius may bend
    free_window: float = 0.2  # the same of a free motion; raising it passes faster, and collides more often
    leg_share: float = 0.9  # of the way to the next stop or goal that a window may take
    shrink: float = 0.8  # from one window that is tried to the next; raising it searches more finely
    retries: tuple[float, ...] = (1.0, 0.5, 0.15)  # shares of the windows around a motion that is found invalid
    # Each is timed. Measuring the rounded path holds a tool's speed, and the unrounded one brakes better for a corner.
    unrounded_weights: tuple[float, ...] = (0.3, 3.0)  # in the path parameter; above zero, a cusp stays smooth
    correction_steps: int = 16  # to either side, over which the spline is moved onto a state that it must pass


REQUESTS = RequestTuning()
GOALS = GoalTuning()
SEARCH = SearchTuning()
TRAJOPT = TrajoptTuning()
CARTESIAN = CartesianTuning()
PIPELINE = PipelineTuning()
SEQUENCES = SequenceTuning()
BLENDING = BlendingTuning()
ROUNDING = RoundingTuning()
