"""Proving that a pair which touches at an end of a motion only ever parts from there.

The first thing is shifted out of the second, and the ordinary proof shows the shifted pair to be free. So the depth
is never more than the shift, and nothing passes through anything, however thin. The shift shrinks whenever there is
room, only across free space, and never grows again. While any of it is left the pair touches, and may travel only a
few millimetres. An arrival is proven as a departure, backwards.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from komo_ros.collision.ccd import FINDING, TOUCHING, check_continuous, piece_bounds
from komo_ros.collision.contacts import Contact
from komo_ros.collision.geometry.bvh_cache import CancelCheck
from komo_ros.collision.model import CollisionData, make_data, padded, travel_in_contact
from komo_ros.collision.penetration import SEPARATION_GAP, AllowedContact, TranslatedPair, slides
from komo_ros.collision.world import CollisionWorld
from komo_ros.common.arrays import Array
from komo_ros.jit.interrupt import Interruptible
from komo_ros.trajectory.trajectory import Trajectory, pieces_of

_STRIDE = 2e-3  # metres that any point moves, at most, between two looks at the depth
_ROOMY = 1.02 * SEPARATION_GAP  # the gap of the shifted pair above which the shift shrinks
_STILL = 1e-9
_NODES = np.linspace(0, 1, 6)


class ContactExemption(NamedTuple):
    """A pair that is proven to be leaving a touch until `begin`, and arriving at one from `end` on, in seconds.

    Between the two it must be proven free like any other. A `violation` says why a touch earned it no time.
    """

    pair: Contact
    begin: float
    end: float
    violation: str = ""
    depth: float = 0.0  # metres that it is proven never to exceed


def _basis(s: Array) -> Array:
    k = np.arange(6)
    return np.asarray(np.array([1, 5, 10, 10, 5, 1]) * s[:, None] ** k * (1 - s[:, None]) ** (5 - k))


_FROM_NODES = np.linalg.inv(_basis(_NODES))


def _part(controls: Array, low: float, high: float) -> Array:
    """Return the control points of a quintic between two shares of it."""
    return np.asarray(controls[0] + _FROM_NODES @ _basis(low + (high - low) * _NODES) @ (controls - controls[0]))


def _unproven(data: CollisionData, pieces: Array, check_cancel: CancelCheck) -> float | None:
    """Return a place, as piece plus fraction, that cannot be proven free."""
    findings = np.array([(10 * TOUCHING, 0.0, -1, 0)], FINDING)
    check_cancel()
    with Interruptible(check_cancel):
        return None if check_continuous(data, pieces, findings) else float(findings["where"][0])


def _strides(data: CollisionData, pieces: Array) -> Iterator[tuple[float, Array]]:
    """Cut the curve into parts that are short and nearly straight. Yield the place where each ends, and the part."""
    first, second = data.geometries[data.pairs["a"]], data.geometries[data.pairs["b"][0]]
    lever = float((np.linalg.norm(first["box"][:, 3], axis=1) + first["radius"]).max())
    bounds = piece_bounds(data.bodies, (int(first["body"][0]), int(second["body"])), lever, 1.0, pieces)
    for number, (speed, acceleration, _) in enumerate(bounds):
        count = int(max(speed / _STRIDE, math.sqrt(acceleration / (4 * SEPARATION_GAP)))) + 1
        for k in range(count):
            yield number + (k + 1) / count, _part(pieces[number], k / count, (k + 1) / count)


def _leave(world: CollisionWorld, touch: AllowedContact, pieces: Array, check_cancel: CancelCheck) -> tuple[float, str]:
    """Return the place from which a pair is clear, or else where it goes wrong and how."""
    pair, shift = TranslatedPair(world.pair_model(*touch.pair)), touch.way.shift
    clear, left = world.clearance_of(touch.pair) + SEPARATION_GAP, travel_in_contact(touch.way.depth)
    pair.shift(shift)
    for place, part in _strides(pair.data, pieces):
        length = float(np.linalg.norm(shift))
        if _unproven(pair.data, part[None], check_cancel) is not None:
            return place, "deeper" if length else "again"
        if length and (left := left - pair.travel(part[0], part[-1])) < 0:
            return place, "slides"
        while (gap := pair.gap(part[-1], length + 2 * clear)[0]) - length < clear:
            if not length or gap <= _ROOMY:
                break
            pair.shift(shift := shift * max(1 - (gap - SEPARATION_GAP) / length, 0.0))
            length = float(np.linalg.norm(shift))
        else:
            return place, ""
    stays = np.ptp(pieces, axis=(0, 1)).max() < _STILL and not any(map(world.is_link, touch.pair))
    return len(pieces), "" if stays else "never"


def _fault(world: CollisionWorld, touch: AllowedContact, how: str, time: float, leaving: bool) -> str:
    pair, required = touch.pair, world.clearance_of(touch.pair)
    if how == "slides":
        return slides(pair, touch.way.depth, leaving)
    if how == "never" or (how == "again" and required):
        wanted = f"get required_clearance, {required:g} m, away from" if required else "part from"
        ending = " between touches" if how == "again" else ", and only an allowed pair may stay so near"
        return f"'{pair.first}' does not {wanted} '{pair.second}'{ending}"
    if how == "again":
        return f"{pair} at {time:.3g} s, and is free between then and the {'start' if leaving else 'end'}"
    verb = "goes deeper into" if leaving else "is deeper than later in"
    return f"'{pair.first}' {verb} '{pair.second}' at {time:.3g} s"


def contact_exemptions(
    world: CollisionWorld, trajectory: Trajectory, check_cancel: CancelCheck
) -> list[ContactExemption]:
    """Follow each touch that the world's rules allow at an end of a trajectory, until the pair is clear."""
    if not world.allows_touches:
        return []
    times, pieces, found = trajectory.times, pieces_of(trajectory), dict[Contact, ContactExemption]()
    for leaving, way in ((True, 1), (False, -1)):
        for touch in world.allowed_touches(trajectory.positions[0 if leaving else -1], check_cancel, at_start=leaving):
            with Interruptible(check_cancel):
                place, how = _leave(world, touch, pieces[::way, ::way].copy(), check_cancel)
            time = float(np.interp(place, np.arange(len(times)), times[::way]))
            exemption = found.get(touch.pair, ContactExemption(touch.pair, times[0], times[-1]))
            exemption = exemption._replace(
                depth=max(exemption.depth, float(np.linalg.norm(touch.way.shift)) + SEPARATION_GAP)
            )
            if how:
                exemption = exemption._replace(
                    violation=exemption.violation or _fault(world, touch, how, time, leaving)
                )
            else:
                exemption = exemption._replace(begin=time) if leaving else exemption._replace(end=time)
            found[touch.pair] = exemption
    return list(found.values())


def unproven_time(
    world: CollisionWorld, trajectory: Trajectory, exemption: ContactExemption, check_cancel: CancelCheck
) -> float | None:
    """Return a time of the trajectory at which a pair is not excused, and cannot be proven clear."""
    times = trajectory.times
    begin, end = max(exemption.begin, times[0]), min(exemption.end, times[-1])
    if begin >= end:
        return None
    marks = np.array([begin, *times[(begin < times) & (times < end)], end])
    numbers, pieces = np.searchsorted(times, marks[:-1], "right") - 1, pieces_of(trajectory)
    parts = pieces[numbers]
    for at in (0, len(parts) - 1):
        shares = (marks[at : at + 2] - times[numbers[at]]) / (times[numbers[at] + 1] - times[numbers[at]])
        parts[at] = _part(pieces[numbers[at]], *shares)
    place = _unproven(
        make_data(padded(world.pair_model(*exemption.pair), world.clearance_of(exemption.pair))), parts, check_cancel
    )
    return None if place is None else float(np.interp(place, np.arange(len(marks)), marks))
