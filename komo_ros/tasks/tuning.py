"""Constants that tune the built-in task maps."""

from typing import NamedTuple


class TasksTuning(NamedTuple):
    """None of them changes what the validator accepts."""

    speed_chords: int = 4  # of each step, over which a frame's speed is measured; more follow a peak more closely
    speed_fraction: float = 0.98  # of a speed limit that is aimed at, since a chord is slower than the curve's peak
    acceleration_fraction: float = 0.95  # the same of an acceleration limit, which is measured once in each step
    states_at_once: int = 4096  # at which a frame's rates are found in one batch, which bounds their Jacobians' memory
    cone_sides: int = 8  # of the pyramid that stands for a cone of directions; more loses less of it, and adds rows
    small_table: int = 1000  # entries up to which filling a table of targets is quicker than broadcasting a view
    rim_share: float = 0.05  # of a region's width, by which the optimizer aims inside it; more leaves less of it
    widest_rim: float = 0.005  # metres or radians, at most, so that a wide region loses little


TUNING = TasksTuning()
