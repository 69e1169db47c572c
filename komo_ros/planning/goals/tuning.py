"""The constants that tune how goals become tasks and goal states."""

from typing import NamedTuple


class GoalTuning(NamedTuple):
    """None of these changes what the validator accepts."""

    loose_tolerance: float = 0.01  # in a task's units; under path constraints this wide, the end state stays fixed
    reached_position: float = 1e-4  # metres from a pose goal, at most, within which the robot stands still
    reached_angle: float = 1e-3  # the same in radians; raising either leaves larger errors uncorrected
    segment_play: float = 0.25  # share of an approach's tolerances by which the optimizer may move its end
    kept_turn: float = 0.5  # share of the tolerance of a kept orientation that the goal state may use
    same_orientation: float = 0.02  # share of the tolerance within which poses of any_of keep the same orientation
    limit_precision: float = 1e3  # per radian, of the task that ends a motion within limits that its start is past
    limit_inset: float = 1e-4  # radians or metres inside those limits at which it aims
    speed_tolerance: float = (
        0.02  # share of a speed limit by which the optimizer may miss it; the validator allows none
    )
    narrow_position: float = 0.005  # metres; a region this small is tried only at its center, which saves a search
    narrow_angle: float = 0.02  # the same in radians
    kept_speed: float = 0.95  # share of tool_speed below which a result warns that it was lost
    speed_samples: int = 4  # of each step, for that warning


TUNING = GoalTuning()
