"""Joint limits: soft ones, what mimic joints add, and the defaults."""

import math
from dataclasses import replace
from typing import Any

from komo_ros.common import sizes
from komo_ros.common.errors import InvalidInput
from komo_ros.description.model import Doubt, Joint

DEFAULT_VELOCITY = 1.0  # rad/s or m/s
DEFAULT_ACCELERATION = 1.0  # rad/s^2 or m/s^2


def softened(joint: Joint, soft: tuple[float, float], doubts: list[str]) -> Joint:
    """Return the joint with plans kept within `soft` too. Its hard limits stay as they are."""
    lower, upper = max(soft[0], joint.lower), min(soft[1], joint.upper)
    if lower < upper:
        return replace(joint, lower=lower, upper=upper, outer=joint.hard_limits)
    if joint.lower < joint.upper:
        doubts.append(f"the soft limits {soft[0]:g} to {soft[1]:g} leave no room, and are ignored")
    return joint


def _narrowed_by(source: Joint, follower: Joint, notes: list[Doubt]) -> Joint:
    """Return `source` with limits under which a joint that mimics it keeps its own."""
    assert follower.mimic is not None
    factor, offset = follower.mimic.multiplier, follower.mimic.offset
    if factor == 0:
        return source
    changes: dict[str, Any] = {
        rate: min(getattr(source, rate), getattr(follower, rate) / abs(factor))
        for rate in ("velocity", "acceleration", "jerk")
    }

    def shared(own: tuple[float, float], followers: tuple[float, float]) -> tuple[float, float]:
        low, high = sorted((end - offset) / factor for end in followers)
        return max(low, own[0]), min(high, own[1])

    low, high = shared((source.lower, source.upper), (follower.lower, follower.upper))
    if low >= high:
        low, high = shared((source.lower, source.upper), follower.hard_limits)
    if low < high:
        changes |= {"lower": low, "upper": high, "outer": shared(source.hard_limits, follower.hard_limits)}
    elif source.lower < source.upper:
        text = f"the limits of '{follower.name}' leave '{source.name}', which it mimics, no room; they are ignored"
        notes.append(Doubt(text, [source.name]))
    return replace(source, **changes)


def settle_limits(joints: list[Joint], notes: list[Doubt]) -> list[Joint]:
    """Return the joints with sound position limits, and a velocity and acceleration limit for each one planned."""
    by_name = {joint.name: joint for joint in joints}
    for joint in joints:
        if joint.lower > joint.upper:
            raise InvalidInput(f"joint '{joint.name}' has swapped limits: lower {joint.lower:g}, upper {joint.upper:g}")
        if joint.lower > sizes.MAGNITUDE or joint.upper < -sizes.MAGNITUDE:
            raise InvalidInput(f"joint '{joint.name}' has no usable range: {joint.lower:g} to {joint.upper:g}")
    for joint in joints:
        if joint.mimic is not None:
            by_name[joint.mimic.source] = _narrowed_by(by_name[joint.mimic.source], joint, notes)
    planned = [name for name, joint in by_name.items() if joint.kind != "fixed" and joint.mimic is None]
    defaulted, concerned = [], []
    for rate, default in (("velocity", DEFAULT_VELOCITY), ("acceleration", DEFAULT_ACCELERATION)):
        names = [name for name in planned if getattr(by_name[name], rate) == math.inf]
        for name in names:
            change: dict[str, Any] = {rate: default}
            by_name[name] = replace(by_name[name], **change)
        if names:
            defaulted.append(f"no {rate} limit for {', '.join(names)}: using {default:g}")
            concerned += names
    if defaulted:
        notes.append(Doubt("; ".join(defaulted) + " (set them in a joint_limits.yaml)", concerned))
    if locked := [name for name in planned if by_name[name].lower == by_name[name].upper]:
        text = f"these joints have equal lower and upper limits, and cannot move: {', '.join(locked)}"
        notes.append(Doubt(text, locked))
    for name in planned:
        joint = by_name[name]
        lower = joint.lower if joint.lower > -sizes.MAGNITUDE else -math.inf
        upper = joint.upper if joint.upper < sizes.MAGNITUDE else math.inf
        kind = "revolute" if joint.kind == "continuous" and (lower > -math.inf or upper < math.inf) else joint.kind
        outer = min(lower, joint.hard_limits[0]), max(upper, joint.hard_limits[1])
        by_name[name] = replace(joint, kind=kind, lower=lower, upper=upper, outer=outer)
    return list(by_name.values())
