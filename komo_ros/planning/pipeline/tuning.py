"""The constants that tune how motions are ranked, and how alternatives share the deadline."""

from typing import NamedTuple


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


TUNING = PipelineTuning()
