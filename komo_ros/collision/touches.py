"""Which touches the rules allow at an end of a motion, and what to say of those that they do not."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from komo_ros.collision.contacts import Contact
from komo_ros.collision.depth import PLAY, ShiftedPair, WayOut, is_wedged, way_out
from komo_ros.collision.geometry.preparation import Pause, no_pause
from komo_ros.collision.proof import TOUCHING
from komo_ros.collision.rules import NO_RULES, travel_in_contact
from komo_ros.common.arrays import Array

if TYPE_CHECKING:
    from komo_ros.collision.world import World

_DEEPEST = 0.05  # metres; no parameter allows more
_ROUNDING = 1e-5


class Touch(NamedTuple):
    """A pair that may be too near at an end. With the first thing shifted by the `way`, the two are apart."""

    pair: Contact
    way: WayOut


class Refusal(Contact):
    """A contact that words itself with its depth and the parameter at fault. They are worked out only if read."""

    words: Callable[[], str]

    def __str__(self) -> str:
        return self.words()

    def __reduce__(self) -> tuple[type[Contact], tuple[str, str]]:
        return Contact, (self.first, self.second)


def _has_link(world: "World", pair: Contact) -> bool:
    return any(map(world.is_link, pair))


def _depth_parameter(world: "World", pair: Contact) -> str:
    is_released = frozenset(pair) in world.released and world.rules.resting_depth > world.rules.escape_depth
    return "escape_depth" if _has_link(world, pair) and not is_released else "resting_depth"


def _allowance(world: "World", pair: Contact, at_start: bool) -> float:
    if world.link_padding_of(pair):  # no request may take back what the scene demands
        return 0.0
    return float(getattr(world.rules, _depth_parameter(world, pair))) if at_start or not _has_link(world, pair) else 0.0


def slides(pair: Contact, depth: float, leaving: bool) -> str:
    """Say that a pair travels too far while it touches."""
    where = f"{1e3 * travel_in_contact(depth):.2g} mm of the {'start' if leaving else 'end'}"
    return f"'{pair.first}' does not part from '{pair.second}' within {where}, and only an allowed pair may slide"


def _clearance_words(world: "World", pair: Contact) -> str:
    if not world.link_padding_of(pair):
        return "required_clearance"
    return "link_padding plus required_clearance" if world.rules.required_clearance else "link_padding"


def too_near(world: "World", pair: Contact) -> str:
    """Say what a pair breaks, without measuring anything."""
    if required := world.clearance_of(pair):
        return f"'{pair.first}' comes within {_clearance_words(world, pair)}, {required:g} m, of '{pair.second}'"
    return str(Contact(*pair))


def _words(world: "World", pair: Contact, q: Array, at_start: bool) -> str:
    shifted, required = ShiftedPair(world.between(*pair)), world.clearance_of(pair)
    if required and 2 * TOUCHING < (gap := shifted.gap(q, required + PLAY)[0]) < required + PLAY:
        demand = f"{_clearance_words(world, pair)} is {required:g} m"
        return f"'{pair.first}' is {1e3 * gap:.4g} mm from '{pair.second}', and {demand}"
    if world.link_padding_of(pair):
        return f"{pair}, and {_clearance_words(world, pair)} is {required:g} m"
    way, name = way_out(shifted, q, _DEEPEST, no_pause), _depth_parameter(world, pair)
    if way is None or way.depth > _DEEPEST:
        return f"{pair}, deeper than the {1e3 * _DEEPEST:g} mm that {name} can allow"
    opening = f"{pair}, {round(1e3 * way.depth, 2):g} mm deep"
    if not at_start and _has_link(world, pair):
        return f"{opening}; {name} lets a link touch only at the start"
    needed = min(np.floor(1e4 * way.depth + 1.5) / 1e4, _DEEPEST)
    return f"{opening}; {name} is {getattr(world.rules, name):g} m, and {needed:g} would allow it"


def refusal(world: "World", pair: Contact, q: Array, at_start: bool) -> Contact:
    """Return a pair that is too near at `q`. Under a request's rules it can say by how much."""
    if world.rules is NO_RULES:
        return pair
    refused = Refusal(*pair)
    refused.words = functools.cache(functools.partial(_words, world, pair, np.array(q, float), at_start))
    return refused


def _judged(world: "World", pair: Contact, q: Array, allowance: float, pause: Pause) -> Touch | bool:
    """Return the touch of a pair that has an allowance, or else whether it is free."""
    shifted, required = ShiftedPair(world.between(*pair)), world.clearance_of(pair)
    gap = shifted.gap(q, required + PLAY)[0]
    if gap >= required + PLAY:
        return True
    if gap > PLAY:  # a part that was set down a hair above its support rests on it
        return Touch(pair, WayOut(np.zeros(3), 0.0)) if gap <= allowance else gap > required + TOUCHING
    way = way_out(shifted, q, allowance, pause)
    if way is None or way.depth > allowance + _ROUNDING:
        return gap > required + TOUCHING
    return Touch(pair, way)


def _wedged(world: "World", touches: list[Touch], at_start: bool) -> list[Touch]:
    """Return the touches of two rigid bodies that no one shift sets apart, as of a part between narrow jaws.

    The data's first poses must be those of the touches.
    """
    skeleton, between = world.skeleton, dict[frozenset[int], list[Touch]]()
    for pair, way in touches:
        carriers = [skeleton.mount(name).carrier for name in pair]
        first, second = map(skeleton.driven, carriers)
        if way.shift.any():
            in_root = np.sign(first - second) * way.shift @ world.data.poses[0, carriers[1], :3]
            between.setdefault(frozenset((first, second)), []).append(Touch(pair, way._replace(shift=in_root)))
    for some in between.values():
        most = 2 * max(_allowance(world, touch.pair, at_start) for touch in some)
        if len(some) > 1 and is_wedged([touch.way for touch in some], most):
            return some
    return []


def _press_fit(pairs: list[Contact]) -> Contact:
    refused = Refusal(*pairs[0])
    refused.words = lambda: f"{' and '.join(map(str, pairs))} from opposite sides; a press fit needs an allowed pair"
    return refused


def survey(world: "World", q: Array, at_start: bool, pause: Pause) -> tuple[list[Touch], Contact | None]:
    """Return the touches that the world's rules allow at an end, and a pair that they do not allow, if any.

    The world must cover `q`. A body inside a mesh whose surface it does not touch is not seen.
    """
    touches, seen, refused = list[Touch](), set[Contact](), None
    for index in world.unproven(q, PLAY if world.allows_touches else 2 * TOUCHING):
        pair = world.pair_names(index)
        if pair in seen:
            continue
        verdict: Touch | bool
        if allowance := _allowance(world, pair, at_start):
            seen.add(pair)
            verdict = _judged(world, pair, q, allowance, pause)
        else:
            verdict = not world.touches(index, pause)
        if isinstance(verdict, Touch):
            touches.append(verdict)
        elif not verdict:
            refused = refused or refusal(world, pair, q, at_start)
            if not world.allows_touches:
                break
    if len(touches) > 1 and (wedged := [touch.pair for touch in _wedged(world, touches, at_start)]):
        return [touch for touch in touches if touch.pair not in wedged], refused or _press_fit(wedged)
    return touches, refused
