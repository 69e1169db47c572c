"""The separation check: proof that a pair which touches at an end of a motion only ever separates from there.

The first thing is translated out of the second, and the continuous collision check shows the translated pair to be
free. So the depth is never more than the translation, and nothing passes through anything, however thin. The
translation shrinks whenever there is room, only across free space, and never grows again. While any of it is left the
pair touches, and may travel only a few millimetres. An arrival is proven as a departure, backwards.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from komo_ros.collision.ccd import TOUCHING, check_continuous, piece_bounds
from komo_ros.collision.contacts import Contact
from komo_ros.collision.geometry.bvh_cache import CancelCheck
from komo_ros.collision.model import CollisionData, make_data, padded, travel_in_contact
from komo_ros.collision.penetration import SEPARATION_GAP, AllowedContact, TranslatedPair, slides
from komo_ros.collision.world import CollisionWorld
from komo_ros.common.arrays import Array
from komo_ros.jit.interrupt import Interruptible
from komo_ros.trajectory.trajectory import Trajectory, pieces_of

_MOST_STEP = 2e-3  # metres that any point moves, at most, between two measurements of the depth
_ROOMY = 1.02 * SEPARATION_GAP  # the gap of the translated pair above which the translation shrinks
_STILL = 1e-9  # radians or metres
_ENOUGH = 10 * TOUCHING  # no more clearance is looked for
_NODES = np.linspace(0, 1, 6)


class ContactExemption(NamedTuple):
    """A pair that is proven to be leaving a contact until `begin`, and arriving at one from `end` on, in seconds.

    Between the two it must be proven free like any other. A `violation` says why a contact earned it no time.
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
    """Return the control points of the part of a quintic between two values of its parameter."""
    return np.asarray(controls[0] + _FROM_NODES @ _basis(low + (high - low) * _NODES) @ (controls - controls[0]))


def _short_parts(data: CollisionData, pieces: Array) -> Iterator[tuple[float, Array]]:
    """Cut the curve into short, nearly straight parts. Yield where each ends, as piece plus fraction, and the part."""
    first, second = data.geometries[data.pairs["a"]], data.geometries[data.pairs["b"][0]]
    lever = float((np.linalg.norm(first["box"][:, 3], axis=1) + first["radius"]).max())
    bounds = piece_bounds(data.bodies, (int(first["body"][0]), int(second["body"])), lever, 1.0, pieces)
    for number, (speed, acceleration, _) in enumerate(bounds):
        count = int(max(speed / _MOST_STEP, math.sqrt(acceleration / (4 * SEPARATION_GAP)))) + 1
        for k in range(count):
            yield number + (k + 1) / count, _part(pieces[number], k / count, (k + 1) / count)


def _leave(
    world: CollisionWorld, contact: AllowedContact, pieces: Array, check_cancel: CancelCheck
) -> tuple[float, str]:
    """Return from where on a pair is clear, as piece plus fraction, or else where it goes wrong and how."""
    pair, shift = TranslatedPair(world.pair_model(*contact.pair)), contact.translation.shift
    clear, left = world.clearance_of(contact.pair) + SEPARATION_GAP, travel_in_contact(contact.translation.depth)
    pair.shift(shift)
    for where, part in _short_parts(pair.data, pieces):
        length = float(np.linalg.norm(shift))
        if not check_continuous(pair.data, part[None], _ENOUGH, check_cancel).free:
            return where, "deeper" if length else "again"
        if length and (left := left - pair.travel(part[0], part[-1])) < 0:
            return where, "slides"
        while (gap := pair.gap(part[-1], length + 2 * clear)[0]) - length < clear:
            if not length or gap <= _ROOMY:
                break
            pair.shift(shift := shift * max(1 - (gap - SEPARATION_GAP) / length, 0.0))
            length = float(np.linalg.norm(shift))
        else:
            return where, ""
    stays = np.ptp(pieces, axis=(0, 1)).max() < _STILL and not any(map(world.is_link, contact.pair))
    return len(pieces), "" if stays else "never"


def _violation(world: CollisionWorld, contact: AllowedContact, how: str, time: float, leaving: bool) -> str:
    pair, required = contact.pair, world.clearance_of(contact.pair)
    if how == "slides":
        return slides(pair, contact.translation.depth, leaving)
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
    """Follow each contact that the world's rules allow at an end of a trajectory, until the pair is clear."""
    if not world.allows_contacts:
        return []
    times, pieces, found = trajectory.times, pieces_of(trajectory), dict[Contact, ContactExemption]()
    for leaving, step in ((True, 1), (False, -1)):
        q = trajectory.positions[0 if leaving else -1]
        for contact in world.allowed_contacts(q, check_cancel, at_start=leaving):
            with Interruptible(check_cancel):
                where, how = _leave(world, contact, pieces[::step, ::step].copy(), check_cancel)
            time = float(np.interp(where, np.arange(len(times)), times[::step]))
            exemption = found.get(contact.pair, ContactExemption(contact.pair, times[0], times[-1]))
            depth = max(exemption.depth, float(np.linalg.norm(contact.translation.shift)) + SEPARATION_GAP)
            if how:
                message = exemption.violation or _violation(world, contact, how, time, leaving)
                exemption = exemption._replace(violation=message)
            else:
                exemption = exemption._replace(begin=time) if leaving else exemption._replace(end=time)
            found[contact.pair] = exemption._replace(depth=depth)
    return list(found.values())


def unproven_time(
    world: CollisionWorld, trajectory: Trajectory, exemption: ContactExemption, check_cancel: CancelCheck
) -> float | None:
    """Return a time of the trajectory at which a pair is not exempt, and cannot be proven clear."""
    times = trajectory.times
    begin, end = max(exemption.begin, times[0]), min(exemption.end, times[-1])
    if begin >= end:
        return None
    breaks = np.array([begin, *times[(begin < times) & (times < end)], end])
    numbers, pieces = np.searchsorted(times, breaks[:-1], "right") - 1, pieces_of(trajectory)
    parts = pieces[numbers]
    for at in (0, len(parts) - 1):
        fractions = (breaks[at : at + 2] - times[numbers[at]]) / (times[numbers[at] + 1] - times[numbers[at]])
        parts[at] = _part(pieces[numbers[at]], *fractions)
    data = make_data(padded(world.pair_model(*exemption.pair), world.clearance_of(exemption.pair)))
    result = check_continuous(data, parts, _ENOUGH, check_cancel)
    return None if result.free else float(np.interp(result.where, np.arange(len(breaks)), breaks))
