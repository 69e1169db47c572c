"""The constants that tune the search. A length in joint space is in radians or metres, and work is in queries."""

from typing import NamedTuple

import numpy as np

from komo_ros.approx.motion_check import MotionCheckOptions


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
    most_constrained_shortcuts: int = (
        20  # the same under constraints, where fewer cost the optimizer more than they save
    )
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

    # Linear approaches and departures
    segment_steps: int = 28  # at least, of a motion that has one; more blends it in more finely, and is slower
    fewest_part_steps: int = 3  # of a segment, so that a cubic spline can be straight there
    # Too little time for a segment slows the whole motion, and too much only that segment.
    segment_times: tuple[float, ...] = (0.85, 1.15)  # times its time from rest to rest, in alternate attempts
    most_segment_share: float = 0.7  # of the time; even a very short free part needs some to turn onto a segment

    # The timing of an initial guess
    min_task_duration: float = 1.0  # seconds of a guess whose speed a task sets; its path may have no length
    step_length: float = 0.3  # radians of path for each step; lowering it costs time, and allows tighter turns
    fewest_steps: int = 16  # of any motion; raising it costs time, and allows shorter ramps
    cruising_steps: int = 21  # the same for a motion that is mostly at full speed
    most_steps: int = 48  # of a first guess; a repair may add more
    guess_slowdown: float = 1.002  # were a guess exactly at its limits, rounding would choose the active ones


TUNING = SearchTuning()
