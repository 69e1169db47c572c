"""The constants that tune the planning of sequences."""

from typing import NamedTuple


class SequenceTuning(NamedTuple):
    """Raising a count finds more sequences or shorter ones, and takes longer."""

    beam_width: int = 5  # nodes that a goal is reached from, before the best way on is chosen
    postures: int = 3  # kept of one pose in the first round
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


TUNING = SequenceTuning()
