"""Joint limits: MoveIt's joint_limits.yaml, what mimic joints add, and the defaults."""

import math
from dataclasses import replace
from typing import Any

from komo_ros.common import checks, sizes
from komo_ros.common.errors import InvalidInput, unknown
from komo_ros.description.model import Joint

DEFAULT_VELOCITY = 1.0  # rad/s or m/s
DEFAULT_ACCELERATION = 1.0  # rad/s^2 or m/s^2

_RATES = ("velocity", "acceleration", "deceleration", "jerk", "effort")
_SCALINGS = ("default_velocity_scaling_factor", "default_acceleration_scaling_factor")
_IGNORED = ("angle_wraparound", "has_soft_limits", "k_position", "k_velocity", "soft_lower_limit", "soft_upper_limit")
_KEYS = (
    *(f"has_{rate}_limits" for rate in (*_RATES, "position")),
    *(f"max_{rate}" for rate in (*_RATES, "position")),
    "min_position",
    *_IGNORED,
)


def _switched_on(entry: dict[str, Any], quantity: str) -> bool:
    flag = str(entry.get(f"has_{quantity}_limits", True)).lower()
    if flag not in ("true", "yes", "on", "1", "false", "no", "off", "0"):
        raise InvalidInput(f"has_{quantity}_limits must be true or false, not '{flag[:20]}'")
    return flag in ("true", "yes", "on", "1")


def _override(joint: Joint, entry: dict[str, Any]) -> Joint:
    changes: dict[str, Any] = {}
    for rate in _RATES:
        key = f"max_{rate}"
        if key in entry and _switched_on(entry, rate):
            value = abs(checks.number(entry[key], key, -math.inf if rate == "deceleration" else 0, math.inf))
            name = "acceleration" if rate == "deceleration" else rate
            if value:
                changes[name] = min(value, changes.get(name, math.inf))
    for key, name in (("min_position", "lower"), ("max_position", "upper")):
        if key in entry and _switched_on(entry, "position"):
            changes[name] = checks.number(entry[key], key, -math.inf, math.inf)
            if joint.kind == "continuous":
                changes["kind"] = "revolute"
    return replace(joint, **changes)


def apply_overrides(joints: list[Joint], document: object, notes: list[str]) -> list[Joint]:
    """Return the joints with the limits of a joint_limits.yaml. Doubts are appended to `notes`."""
    top = checks.mapping(document, "the file", required=["joint_limits"])
    by_name = {joint.name: joint for joint in joints}
    for name, entry in checks.mapping(top["joint_limits"] or {}, "joint_limits").items():
        limits = checks.mapping(entry, f"joint '{name}'", _KEYS)
        if name not in by_name:
            notes.append(f"the joint limits name an {unknown('joint', name, by_name)}")
            continue
        try:
            by_name[name] = _override(by_name[name], limits)
        except InvalidInput as error:
            raise InvalidInput(f"joint '{name}': {error}") from None
    if any(top.get(key, 1) != 1 for key in _SCALINGS):
        notes.append(
            "the joint limits' default scaling factors are not applied; set velocity_scaling and acceleration_scaling"
        )
    return list(by_name.values())


def _narrowed_by(source: Joint, follower: Joint, notes: list[str]) -> Joint:
    """Return `source` with limits under which a joint that mimics it keeps its own."""
    assert follower.mimic is not None
    factor, offset = follower.mimic.multiplier, follower.mimic.offset
    if factor == 0:
        return source
    changes: dict[str, Any] = {
        rate: min(getattr(source, rate), getattr(follower, rate) / abs(factor))
        for rate in ("velocity", "acceleration", "jerk")
    }
    low, high = sorted(((follower.lower - offset) / factor, (follower.upper - offset) / factor))
    low, high = max(low, source.lower), min(high, source.upper)
    if low < high:
        changes |= {"lower": low, "upper": high}
    elif source.lower < source.upper:
        notes.append(
            f"the limits of '{follower.name}' leave '{source.name}', which it mimics, no room; they are ignored"
        )
    return replace(source, **changes)


def settle_limits(joints: list[Joint], notes: list[str]) -> list[Joint]:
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
    defaulted = []
    for rate, default in (("velocity", DEFAULT_VELOCITY), ("acceleration", DEFAULT_ACCELERATION)):
        names = [name for name in planned if getattr(by_name[name], rate) == math.inf]
        for name in names:
            change: dict[str, Any] = {rate: default}
            by_name[name] = replace(by_name[name], **change)
        if names:
            defaulted.append(f"no {rate} limit for {', '.join(names)}: using {default:g}")
    if defaulted:
        notes.append("; ".join(defaulted) + " (set them in a joint_limits.yaml)")
    if locked := [name for name in planned if by_name[name].lower == by_name[name].upper]:
        notes.append(f"these joints have equal lower and upper limits, and cannot move: {', '.join(locked)}")
    for name in planned:
        joint = by_name[name]
        lower = joint.lower if joint.lower > -sizes.MAGNITUDE else -math.inf
        upper = joint.upper if joint.upper < sizes.MAGNITUDE else math.inf
        kind = "revolute" if joint.kind == "continuous" and (lower > -math.inf or upper < math.inf) else joint.kind
        by_name[name] = replace(joint, kind=kind, lower=lower, upper=upper)
    return list(by_name.values())
