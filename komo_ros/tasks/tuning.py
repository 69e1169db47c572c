"""Constants that tune the built-in task maps."""

from typing import NamedTuple


class TasksTuning(NamedTuple):
    """None of them changes what the validator accepts."""

    speed_chords: int = 4  # of each step, over which a frame's speed is measured; more follow a peak more closely
    speed_fraction: float = 0.98  # of a speed limit that is aimed at, since a chord is slower than the curve's peak
    small_table: int = 1000  # entries up to which filling a table of targets is quicker than broadcasting a view
    rim_share: float = 0.05  # of a region's width, by which the optimizer aims inside it; more leaves less of it
    widest_rim: float = 0.005  # metres or radians, at most, so that a wide region loses little


TUNING = TasksTuning()
