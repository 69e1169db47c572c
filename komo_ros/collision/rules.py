"""What a request says about contact: how deep an end may touch, and how far the rest must stay."""

from typing import NamedTuple

import numpy as np

from komo_ros.collision.model import CollisionModel, with_padding
from komo_ros.common.arrays import Array, read_only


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


def padded(model: CollisionModel, padding: float | Array) -> CollisionModel:
    """Return a model whose pairs have this padding, given one whose pairs have none."""
    batches, most = model.batches.copy(), np.max(padding, initial=0.0)
    batches["low"] -= most
    batches["high"] += most
    batches["padding"] += most
    return model._replace(pairs=with_padding(model.pairs, padding), batches=read_only(batches))


def ruled(model: CollisionModel, rules: ContactRules, link_padding: list[float]) -> CollisionModel:
    """Return a plain model padded by the required clearance, and by the `link_padding` of each shape on the robot."""
    if not (rules.required_clearance or any(link_padding)):
        return model
    first, second = (model.bodies["owner"][model.pairs[side]] for side in "ab")
    moves = np.repeat(model.batches["moves"], model.batches["end"] - model.batches["first"])
    padding = rules.required_clearance + np.array(link_padding)[first]
    return padded(model, padding * (moves & (second >= len(link_padding))))
