"""What a request says about contact: how deep an end may touch, and how far the rest must stay."""

from typing import NamedTuple

import numpy as np

from komo_ros.collision.layout import Layout
from komo_ros.common.arrays import Array


class ContactRules(NamedTuple):
    """The parameters of the same names, in metres. With none, any touch is a collision."""

    resting_depth: float = 0.0
    escape_depth: float = 0.0
    required_clearance: float = 0.0


NO_RULES = ContactRules()  # of a world that serves no request, and so has no parameter to blame


_SLIDE = 5e-3  # metres


def travel_in_contact(depth: float) -> float:
    """Return the metres that two things may move against each other while they touch, given their depth at the end."""
    return _SLIDE + 2 * depth


def padded(layout: Layout, padding: float | Array) -> Layout:
    """Return a layout with pairs of its own, which have this padding."""
    pairs, batches = layout.pairs.copy(), layout.batches.copy()
    pairs["padding"] = padding
    most = pairs["padding"].max(initial=0.0)
    batches["low"] -= most
    batches["high"] += most
    batches["padding"] += most
    return layout._replace(pairs=pairs, batches=batches)


def strictest_first(layout: Layout) -> list[Layout]:
    """Return the layouts to look for an end in. One at which a part rests is only a second choice."""
    if not np.count_nonzero(layout.pairs["resting"]):
        return [layout]
    pairs = layout.pairs.copy()
    pairs["resting"] = 0.0
    return [layout._replace(pairs=pairs), layout]


def ruled(layout: Layout, rules: ContactRules, links: int, carried: int) -> Layout:
    """Return a plain layout under the rules. Its first shapes are `links`, and up to `carried` they are held."""
    if not (rules.required_clearance or rules.escape_depth or (rules.resting_depth and carried > links)):
        return layout
    first, second = (layout.bodies["owner"][layout.pairs[side]] for side in "ab")
    moves = np.repeat(layout.batches["moves"], layout.batches["end"] - layout.batches["first"])
    layout = padded(layout, rules.required_clearance * (moves & (second >= carried)))
    layout.pairs["resting"] = rules.resting_depth * ((first >= links) & (second >= links))
    return layout
