"""The constants that tune inverse kinematics. A joint's unit is the radian or the metre."""

from typing import NamedTuple

import numpy as np


class IkTuning(NamedTuple):
    """Kernels read these as constants."""

    # One start
    lever: float = 0.3  # metres that a radian of error counts for; more corrects the orientation first
    error_damping: float = 0.1  # times the squared error; more is steadier far from the pose, and slower
    longest_step: float = 0.6  # of any joint; the linearization does not hold much further
    iterations: int = 60  # more gives a slow start longer to arrive
    exact: float = 1e-8  # metres of error at which it stops; far below any tolerance
    pushes: int = 6  # steps out of a collision; more frees deeper states
    most_near_pairs: int = 32  # that one such step pushes apart; more costs time in clutter

    # The presolve of 16 starts at once
    batch_iterations: int = 30  # more brings more starts near, and all 16 wait for the slowest
    batch_exact: float = 1e-3  # metres of error at which it stops; double precision does the rest
    batch_converged: float = 0.03  # metres of error within which a start is finished; more finishes more of them
    batch_damping: float = 1e-5  # at least; single precision needs this much at a singularity

    # Starts, and the solutions that are kept
    start_range: float = 2 * np.pi  # of each joint around the start state; a full turn reaches every posture
    starts: int = 24  # in a batch for one pose; more finds more postures, and each plan pays for it
    most_starts: int = 192  # in a batch for many poses, so that the deadline is checked often
    most_batches: int = 400  # before a goal is refused; more finds rarer solutions, and refuses later
    exact_batches: int = 40  # that must fail before every third may use the goal's tolerances
    collision_tolerances: tuple[float, ...] = (0.02, 0.004, 0.0)  # metres, batch by batch; coarse checks are quick
    distinct: float = 0.2  # in some joint, between two solutions that both stay; more leaves fewer alike
    travel_weight: float = 0.1  # of all joints' travel in the ranking; the slowest joint alone leaves many ties
    kept: int = 24  # solutions; more gives later attempts more goals
    best: int = 4  # solutions that the first attempt gets; more lets it end at a slower one
    best_spread: float = 1.25  # times the quickest solution's time, within which one counts among the best
    as_near: float = 0.3  # share of the tolerances by which a kept solution may be further off than the nearest
    detour: float = 2.0  # times the time to the start's own posture, past which that posture gets an exact check
    most_blamed: int = 8  # blocked states in which a refusal seeks a contact to name; each is an exact check

    # Goals that are met only within their tolerances
    widest_share: float = 0.95  # of a tolerance that may be used; the rest is left for the solver's own error
    narrower_shares: tuple[float, ...] = (0.0, 0.25, 0.5, 0.75)  # tried next; more of them end nearer to the pose

    # Linear segments, and long sliding joints
    spacing: float = 0.015  # metres between the states along a segment; more may step over a thin obstacle
    most_points: int = 100  # along a segment, which bounds the time for a long one
    jump: float = 0.5  # of any joint between two of those, past which the arm has changed its posture
    long_travel: float = 2 * np.pi  # metres; a shorter travel is sampled whole, as a revolute joint's is
    near_travel: float = 3.0  # metres that the solver's short steps cover with ease


class IkRound(NamedTuple):
    """One round of batch inverse kinematics. Lengths are in metres."""

    starts: int  # for each open pose
    clearance: float  # that a state must keep on the approximate shapes; with 2 mm the exact check is quick
    tolerance: float  # the hull error of those shapes; coarse checks are quick
    pushed: int  # of a pose's states in collision, so many are pushed free; on exact meshes that is very slow
    farthest: float = np.inf  # a pose that no start has come so near to is then given up as out of reach
    moves_all: bool = False  # whether joints that do not move the frame get random values too
    widens: bool = False  # whether the pose's tolerances may be used


class BatchIkTuning(NamedTuple):
    """For many poses at once. No value depends on the count of threads, so no result does."""

    rounds: tuple[IkRound, ...] = (  # more solve rarer poses, and each is paid for by the poses that cannot be solved
        IkRound(1, 2e-3, 0.02, 0),
        IkRound(2, 2e-3, 0.02, 0),
        IkRound(6, 2e-5, 0.004, 0),
        IkRound(16, 2e-5, 0.0, 0, farthest=0.25),
        IkRound(32, 2e-5, 0.004, 4, farthest=0.1, moves_all=True),
        IkRound(64, 2e-5, 0.004, 4, farthest=0.04, widens=True),
        IkRound(128, 2e-5, 0.0, 0, moves_all=True, widens=True),
    )
    widening_tolerance: float = 0.004  # metres of hull error with which a state is pushed free within its tolerances
    block: int = 4096  # poses that go through the rounds together; more take more memory
    chunk: int = 1024  # about the most starts that a thread takes at once; fewer cost more calls from Python
    least_shared: int = 128  # starts of a round, from which a second thread is worth its start
    most_threads: int = 8  # more would only wait for the interpreter
    many_poses: int = 32  # of an any_of, from which it helps when the first batch of starts finds nothing


class BasePlacementTuning(NamedTuple):
    """For the search for a base pose."""

    standing_depth: float = 0.002  # metres by which a base may be in what it stands on
    postures: int = 8  # further states for each pose, of which the best counts; more make the margins less noisy


TUNING = IkTuning()
BATCH_IK = BatchIkTuning()
BASE_PLACEMENT = BasePlacementTuning()
