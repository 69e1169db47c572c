"""The constants that tune how a Cartesian path is measured and rounded, and when a limit counts as binding."""

from typing import NamedTuple


class CartesianPathTuning(NamedTuple):
    """The validator checks a motion against the rounded path, so it must leave room for `rounding_share`."""

    metres_per_radian: float = 0.1  # the length of a segment that mostly turns; raising it gives turns more nodes
    max_turn: float = 0.05  # radians between two points, so that a straight line between quaternions turns evenly
    rounding_share: float = 0.3  # of a tolerance, which rounding a corner may use where there is no blend radius
    widest_window: float = 0.02  # metres to either side that are averaged; raising it gives gentler curves
    corner_window: float = 6.0  # position tolerances in which a corner must round; raising it gives more stops
    corner_angle: float = 0.3  # radians at one pose; a tight curve of lesser bends is no corner, and gets no stop
    cells: int = 4  # of a window; each keeps two points at most, which bounds the work for densely given poses
    binding_ratio: float = 0.9  # a limit binds where it would let the motion be no more than a tenth quicker


TUNING = CartesianPathTuning()
