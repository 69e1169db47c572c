"""Joint limits: the overrides of a joint_limits.yaml, soft limits, what mimic joints add, and the defaults.

MoveIt and ros2_control each ignore some entries of that file. Where they would be less strict than the files say, the
stricter limit is kept, with a warning.
"""

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

from komo_ros.common import checks, sizes
from komo_ros.common.errors import InvalidInput, unknown
from komo_ros.description.model import Joint, ModelWarning

_DEFAULT_RATES = {"velocity": 1.0, "acceleration": 1.0}  # in radians or metres, and seconds
_RATES = ("velocity", "acceleration", "deceleration", "jerk", "effort")
_SCALINGS = ("default_velocity_scaling_factor", "default_acceleration_scaling_factor")
_POSITIONS, _SOFT = ("min_position", "max_position"), ("soft_lower_limit", "soft_upper_limit")
_KEYS = (
    *(f"has_{quantity}_limits" for quantity in (*_RATES, "position", "soft")),
    *(f"max_{rate}" for rate in _RATES),
    *_POSITIONS,
    *_SOFT,
    *("angle_wraparound", "k_position", "k_velocity"),
)
_SECTION = re.compile(r"(?:^|\.)joint_limits(?:\.|$)")
_MOST_VALUES = 50 * sizes.LINKS
_ROUNDING = 1e-3  # by which two files may differ on one position limit


def with_soft_limits(joint: Joint, soft: tuple[float, float], messages: list[str]) -> Joint:
    """Return the joint with plans kept within `soft` too. Its hard limits stay as they are."""
    lower, upper = max(soft[0], joint.lower), min(soft[1], joint.upper)
    if lower < upper:
        return replace(joint, lower=lower, upper=upper, outer=joint.hard_limits)
    if joint.lower < joint.upper:
        messages.append(f"the soft limits {soft[0]:g} to {soft[1]:g} leave no room, and are ignored")
    return joint


def _leaves(value: object, path: str = "") -> Iterator[tuple[str, object]]:
    """Yield each value under its dotted name, which is how ROS sees a file of parameters."""
    if isinstance(value, Mapping) and value:
        for key, inner in value.items():
            yield from _leaves(inner, f"{path}.{key}" if path else str(key))
    else:
        yield path, value


def _entries(leaves: list[tuple[str, object]]) -> dict[str, dict[str, object]]:
    """Return each joint's keys, under whichever node or namespace `joint_limits` stands."""
    found = [(path[match.end() :], value) for path, value in leaves if (match := _SECTION.search(path))]
    if not found:
        raise InvalidInput("the file lacks 'joint_limits', at the top and under any 'ros__parameters'")
    entries: dict[str, dict[str, object]] = defaultdict(dict)
    for path, value in found:
        name, _, key = path.rpartition(".")
        if not name:
            if value and key not in _SCALINGS:
                checks.mapping(value, f"joint '{key}'" if key else "joint_limits")
        elif entries[name].setdefault(key, value) is not value and entries[name][key] != value:
            raise InvalidInput(f"joint '{name}': {key} is given twice, as {entries[name][key]!r} and {value!r}")
    return entries


def _flag(entry: dict[str, Any], quantity: str) -> bool | None:
    key = f"has_{quantity}_limits"
    return checks.flag(entry[key], key) if key in entry else None


def _with_rates(joint: Joint, entry: dict[str, Any], messages: list[str]) -> Joint:
    for rate in _RATES:
        key, switch, flag = f"max_{rate}", f"has_{rate}_limits", _flag(entry, rate)
        name = "acceleration" if rate == "deceleration" else rate
        before = getattr(joint, name)
        if flag is False:
            if name == rate and before < math.inf:
                messages.append(f"{switch} is false, but the URDF's {rate} limit is kept")
            continue
        value = abs(checks.number(entry.get(key, 0), key, 0 if name == rate else -math.inf, math.inf))
        if value:
            change: dict[str, Any] = {name: value if flag and name == rate else min(value, before)}
            joint = replace(joint, **change)
            if flag is None and value != before:
                outcome = "it is applied" if value < before else "the lower limit given elsewhere is kept"
                messages.append(f"{key} lacks '{switch}: true', so MoveIt and ros2_control ignore it; {outcome}")
        elif flag:
            messages.append(f"{switch} is true, but {key} is zero or missing")
    return joint


def _span(entry: dict[str, Any], keys: tuple[str, str], default: tuple[float, float]) -> tuple[float, float]:
    low, high = (
        checks.number(entry.get(key, end), key, -math.inf, math.inf) for key, end in zip(keys, default, strict=True)
    )
    return low, high


def _with_positions(joint: Joint, entry: dict[str, Any], messages: list[str]) -> Joint:
    given, switched_off = any(key in entry for key in _POSITIONS), _flag(entry, "position") is False
    if joint.kind == "fixed" or (switched_off and joint.kind == "continuous") or not (given or switched_off):
        return joint
    lower, upper = _span(entry, _POSITIONS, (joint.lower, joint.upper))
    hard = _span(entry, _POSITIONS, joint.hard_limits)
    if switched_off:  # ros2_control drops the limits, and MoveIt does not read the flag
        lower, upper = max(lower, joint.lower), min(upper, joint.upper)
        if not given or lower >= upper:
            messages.append("has_position_limits is false, but the URDF's position limits are kept")
            return joint
        messages.append("has_position_limits is false, which MoveIt does not read; the narrower limits are kept")
        hard = max(hard[0], joint.hard_limits[0]), min(hard[1], joint.hard_limits[1])
    elif joint.kind == "continuous":
        messages.append("position limits are applied to a continuous joint, where MoveIt ignores them")
    elif hard[0] < joint.hard_limits[0] - _ROUNDING or hard[1] > joint.hard_limits[1] + _ROUNDING:
        messages.append("the position limits are wider than the URDF's, and are applied")
    kind = "revolute" if joint.kind == "continuous" else joint.kind
    return replace(joint, kind=kind, lower=lower, upper=upper, outer=hard)


def _override(joint: Joint, entry: dict[str, Any], messages: list[str]) -> Joint:
    for key in [key for key in entry if key not in _KEYS]:
        alike = [known for known in _KEYS if known[:4] == key[:4]]  # a flag is no misspelt maximum
        messages.append(f"ignoring the {unknown('key', key, alike or _KEYS)}")
    joint = _with_positions(_with_rates(joint, entry, messages), entry, messages)
    return (
        with_soft_limits(joint, _span(entry, _SOFT, (-math.inf, math.inf)), messages) if _flag(entry, "soft") else joint
    )


def apply_overrides(joints: list[Joint], document: object, warnings: list[ModelWarning]) -> list[Joint]:
    """Return the joints with the limits of a joint_limits.yaml. It appends to `warnings`."""
    leaves = list(itertools.islice(_leaves(document), _MOST_VALUES + 1))
    sizes.require_at_most(len(leaves), _MOST_VALUES, "values")
    by_name = {joint.name: joint for joint in joints}
    joints_of: dict[str, list[str]] = defaultdict(list)  # one sentence for all the joints that it concerns
    for name, entry in _entries(leaves).items():
        if name not in by_name:
            warnings.append(ModelWarning(f"the joint limits name an {unknown('joint', name, by_name)}"))
            continue
        messages: list[str] = []
        with checks.prefixed(f"joint '{name}'"):
            by_name[name] = _override(by_name[name], entry, messages)
        for message in messages:
            joints_of[message].append(name)
    warnings += [
        ModelWarning(f"in the joint limits of {', '.join(names)}: {message}", names)
        for message, names in joints_of.items()
    ]
    if any(path.endswith(_SCALINGS) and value != 1 for path, value in leaves):
        advice = "set velocity_scaling and acceleration_scaling"
        warnings.append(ModelWarning(f"the joint limits' default scaling factors are not applied; {advice}"))
    return list(by_name.values())


def _narrowed_by(source: Joint, follower: Joint, warnings: list[ModelWarning]) -> Joint:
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
        warnings.append(ModelWarning(text, [source.name]))
    return replace(source, **changes)


def finalize_limits(joints: list[Joint], warnings: list[ModelWarning]) -> list[Joint]:
    """Return the joints with sound position limits, and a velocity and acceleration limit for each one planned."""
    by_name = {joint.name: joint for joint in joints}
    for joint in joints:
        if joint.lower > joint.upper:
            raise InvalidInput(f"joint '{joint.name}' has swapped limits: lower {joint.lower:g}, upper {joint.upper:g}")
        if joint.lower > sizes.MAGNITUDE or joint.upper < -sizes.MAGNITUDE:
            raise InvalidInput(f"joint '{joint.name}' has no usable range: {joint.lower:g} to {joint.upper:g}")
    for joint in joints:
        if joint.mimic is not None:
            by_name[joint.mimic.source] = _narrowed_by(by_name[joint.mimic.source], joint, warnings)
    planned = [name for name, joint in by_name.items() if joint.kind != "fixed" and joint.mimic is None]
    defaulted, concerned = [], []
    for rate, default in _DEFAULT_RATES.items():
        if names := [name for name in planned if getattr(by_name[name], rate) == math.inf]:
            change: dict[str, Any] = {rate: default}
            by_name |= {name: replace(by_name[name], **change) for name in names}
            defaulted.append(f"no {rate} limit for {', '.join(names)}: using {default:g}")
            concerned += names
    if defaulted:
        warnings.append(ModelWarning("; ".join(defaulted) + " (set them in a joint_limits.yaml)", concerned))
    if stuck := [name for name in planned if by_name[name].lower == by_name[name].upper]:
        text = f"these joints have equal lower and upper limits, and cannot move: {', '.join(stuck)}"
        warnings.append(ModelWarning(text, stuck))
    for name in planned:
        joint = by_name[name]
        lower = joint.lower if joint.lower > -sizes.MAGNITUDE else -math.inf
        upper = joint.upper if joint.upper < sizes.MAGNITUDE else math.inf
        kind = "revolute" if joint.kind == "continuous" and (lower > -math.inf or upper < math.inf) else joint.kind
        outer = min(lower, joint.hard_limits[0]), max(upper, joint.hard_limits[1])
        by_name[name] = replace(joint, kind=kind, lower=lower, upper=upper, outer=outer)
    return list(by_name.values())


class Scalings(Protocol):
    """What the planner's parameters say about the limits."""

    @property
    def velocity_scaling(self) -> float: ...
    @property
    def acceleration_scaling(self) -> float: ...
    @property
    def ramp_time(self) -> float: ...
    @property
    def check_efforts(self) -> str: ...
    @property
    def effort_scaling(self) -> float: ...


class CartesianLimits(NamedTuple):
    """Of a frame: the speed in m/s and the acceleration in m/s^2 of its origin, and its angular speed in rad/s."""

    speed: float = math.inf
    acceleration: float = math.inf
    spin: float = math.inf

    def scaled(self, scalings: Scalings) -> "CartesianLimits":
        """Return the share that a request may use."""
        velocity, acceleration = scalings.velocity_scaling, scalings.acceleration_scaling
        return CartesianLimits(velocity * self.speed, acceleration * self.acceleration, velocity * self.spin)
