"""Penetration depth, and which contacts the rules allow at the start or the goal of a motion.

A depth is the length of a translation that separates two things, which means the same for primitives, meshes and
clouds. A translation is only ever accepted because the true shapes are apart under it, so a depth may be found too
large, but never too small. `classify_contacts` compares depths with the `ContactRules`, and words what those do not
allow.
"""

import functools
import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from komo_ros.collision.ccd import TOUCHING
from komo_ros.collision.contacts import Contact, first_nested
from komo_ros.collision.distance import DistanceRequest, near_pairs_at
from komo_ros.collision.geometry.bvh import box_corners
from komo_ros.collision.geometry.bvh_cache import CancelCheck, never_cancelled
from komo_ros.collision.model import NO_RULES, CollisionModel, make_data, travel_in_contact
from komo_ros.collision.tuning import TUNING
from komo_ros.common.arrays import Array, read_only
from komo_ros.kinematics.tree import forward_kinematics

if TYPE_CHECKING:
    from komo_ros.collision.world import CollisionWorld

SEPARATION_GAP = 5e-5  # metres that a separating translation leaves, so a depth is known to within this

_LEAST_GAP = 0.7 * SEPARATION_GAP
_DEEPEST = 0.05  # metres; no parameter allows more
_ROUNDING = 1e-5  # metres
_AROUND = np.array([signs for signs in itertools.product((0.0, 1.0, -1.0), repeat=3) if any(signs)])
_AROUND /= np.linalg.norm(_AROUND, axis=1, keepdims=True)


class TranslatedPair:
    """The geometries of two things, the first of which can be translated in the frame that carries the second."""

    def __init__(self, model: CollisionModel) -> None:
        self._plain, self._second = model, np.unique(model.pairs["b"])  # the plain one keeps the trees alive
        self._shifted, batches = model.geometries.copy(), model.batches.copy()
        batches["low"], batches["high"] = -np.inf, np.inf
        self.data = make_data(model._replace(geometries=read_only(self._shifted.view()), batches=read_only(batches)))
        used = np.concatenate([model.pairs["a"], model.pairs["b"]])
        self.is_convex = len(model.pairs) == 1 and not model.geometries["points"][used].any()

    def shift(self, by: Array) -> None:
        """Translate the first thing from its true pose, for all queries until the next call."""
        for field in ("pose", "box"):
            self._shifted[field][self._second, 3] = self._plain.geometries[field][self._second, 3] - by

    def nearest(self, q: Array, request: DistanceRequest) -> tuple[float, Array]:
        """Return the least distance up to the request's upper bound, and the direction that raises it, or zeros."""
        near = near_pairs_at(self.data, request, np.array([q]), True)
        if not len(near.pairs):
            return request.upper_bound, np.zeros(3)
        index = near.pairs[near.distances.argmin()]
        axes = self.data.geometries["pose"][self.data.pairs["b"][index], :3]
        return float(near.distances.min()), self.data.hints["normal"][index] @ axes

    def gap(self, q: Array, reach: float) -> tuple[float, Array]:
        """As `nearest`, on the true shapes. If they touch, the distance is not positive and means no more."""
        return self.nearest(q, DistanceRequest(0.0, float(reach), 0.0, 1e-8, False, 0.0))

    def frees(self, q: Array, by: Array) -> bool:
        """Return whether a shift leaves a gap, with neither thing inside the other."""
        self.shift(by)
        return self.gap(q, SEPARATION_GAP)[0] >= _LEAST_GAP and first_nested(self.data) < 0

    @functools.cached_property
    def _boxes(self) -> list[tuple[int, Array]]:
        geometries, sides = self._plain.geometries, (np.unique(self._plain.pairs[side]) for side in "ab")
        return [(int(geometries["body"][side[0]]), box_corners(geometries, side).reshape(-1, 3)) for side in sides]

    def travel(self, before: Array, after: Array) -> float:
        """Bound how far a point that the two things share is moved against itself between two configurations."""
        poses = self.data.poses
        for q, placed in zip((before, after), poses, strict=True):
            forward_kinematics(self.data.bodies, q, placed)
        bounds = []
        for (own, corners), (other, _) in itertools.permutations(self._boxes):
            offsets = corners @ poses[:, own, :3] + poses[:, own, 3:] - poses[:, other, 3:]
            seen = offsets @ poses[:, other, :3].swapaxes(1, 2)
            bounds.append(float(np.linalg.norm(seen[1] - seen[0], axis=1).max()))
        return min(bounds)

    def directions(self) -> Array:
        """Return unit vectors all around, which include the axes of the second thing."""
        return np.asarray(_AROUND @ self.data.geometries["pose"][self._second[0], :3])


class SeparatingTranslation(NamedTuple):
    """A translation that leaves a gap of about `SEPARATION_GAP`, and the penetration depth that it shows."""

    shift: Array
    depth: float


def _shortest(normals: list[Array], heights: Array) -> Array:
    """Return the shortest vector that has at least each height along its normal, by Hildreth's method (1957)."""
    vector, weights = np.zeros(3), np.zeros(len(normals))
    for _ in range(TUNING.hildreth_sweeps if len(normals) > 1 else 1):
        for i, normal in enumerate(normals):
            change = max(heights[i] - normal @ vector, -weights[i])
            vector, weights[i] = vector + change * normal, weights[i] + change
    return vector


def _is_wedged(translations: list[SeparatingTranslation], most: float) -> bool:
    """Return whether no one translation, of at most `most` metres, does the work of all these."""
    normals = [translation.shift / np.linalg.norm(translation.shift) for translation in translations]
    depths = np.array([translation.depth for translation in translations])
    shift = _shortest(normals, depths)
    return bool(np.linalg.norm(shift) > most or (np.array(normals) @ shift < depths - SEPARATION_GAP).any())


def _tightened(pair: TranslatedPair, q: Array, shift: Array) -> SeparatingTranslation:
    """Shorten a separating translation. Each nearest feature gives a plane that the next one stays above."""
    normals, heights = list[Array](), list[float]()

    def note_plane(at: Array) -> None:
        pair.shift(at)
        gap, normal = pair.gap(q, np.linalg.norm(at) + 2 * SEPARATION_GAP)
        if normal.any():
            normals.append(normal)
            heights.append(float(normal @ at - gap))

    for _ in range(TUNING.translation_refinements):
        note_plane(shift)
        target = _shortest(normals, np.array(heights) + SEPARATION_GAP)
        if np.linalg.norm(target - shift) < 0.1 * SEPARATION_GAP:
            break
        tries = (shift + 0.5**k * (target - shift) for k in range(6))
        if (better := next((one for one in tries if pair.frees(q, one)), None)) is None:
            break
        shift = better
    length = float(np.linalg.norm(shift))
    touching = float(np.linalg.norm(_shortest(normals, np.array(heights))))
    return SeparatingTranslation(shift, max(touching, length - 2 * SEPARATION_GAP))


def _separating_translation(
    pair: TranslatedPair, q: Array, most: float, check_cancel: CancelCheck
) -> SeparatingTranslation | None:
    """Return the shortest separating translation found, or None. Those much longer than `most` are not tried."""
    best: SeparatingTranslation | None = None

    def consider(shift: Array) -> None:
        nonlocal best
        check_cancel()
        if pair.frees(q, shift):
            found = _tightened(pair, q, shift)
            best = found if best is None or found.depth < best.depth else best

    for tolerance in TUNING.direction_tolerances:
        pair.shift(np.zeros(3))
        distance, normal = pair.nearest(q, DistanceRequest(-np.inf, 2 * SEPARATION_GAP, tolerance, 1e-7, False, 0.0))
        if best is None or -distance < best.depth - SEPARATION_GAP:
            consider(normal * max(SEPARATION_GAP - distance, 0.0))
    if best is not None and (pair.is_convex or best.depth < SEPARATION_GAP):
        return best
    for length in np.array([0.1, 0.5, 1.0, 1.5]) * most + 2 * SEPARATION_GAP:
        for direction in pair.directions():
            consider(direction * (length if best is None else min(length, 0.9 * best.depth)))
        if best is not None and best.depth < length:
            break
    return best


class AllowedContact(NamedTuple):
    """A pair that may be too near at an end of a motion, and the translation of the first thing that separates it."""

    pair: Contact
    translation: SeparatingTranslation


class DisallowedContact(Contact):
    """A contact whose text gives its depth and the parameter at fault. Those are worked out only if it is read."""

    message: Callable[[], str]

    def __str__(self) -> str:
        return self.message()

    def __reduce__(self) -> tuple[type[Contact], tuple[str, str]]:
        return Contact, (self.first, self.second)


def _has_link(world: "CollisionWorld", pair: Contact) -> bool:
    return any(map(world.is_link, pair))


def _depth_parameter(world: "CollisionWorld", pair: Contact) -> str:
    is_released = frozenset(pair) in world.released and world.rules.resting_depth > world.rules.escape_depth
    return "escape_depth" if _has_link(world, pair) and not is_released else "resting_depth"


def _allowance(world: "CollisionWorld", pair: Contact, at_start: bool) -> float:
    if world.link_padding_of(pair):  # no request may take back what the scene requires
        return 0.0
    return float(getattr(world.rules, _depth_parameter(world, pair))) if at_start or not _has_link(world, pair) else 0.0


def slides(pair: Contact, depth: float, leaving: bool) -> str:
    """Say that a pair travels too far while it touches."""
    where = f"{1e3 * travel_in_contact(depth):.2g} mm of the {'start' if leaving else 'end'}"
    return f"'{pair.first}' does not part from '{pair.second}' within {where}, and only an allowed pair may slide"


def _clearance_parameters(world: "CollisionWorld", pair: Contact) -> str:
    if not world.link_padding_of(pair):
        return "required_clearance"
    return "link_padding plus required_clearance" if world.rules.required_clearance else "link_padding"


def too_near(world: "CollisionWorld", pair: Contact) -> str:
    """Say what a pair breaks, without measuring anything."""
    if required := world.clearance_of(pair):
        return f"'{pair.first}' comes within {_clearance_parameters(world, pair)}, {required:g} m, of '{pair.second}'"
    return str(Contact(*pair))


def _contact_message(world: "CollisionWorld", pair: Contact, q: Array, at_start: bool) -> str:
    shifted, required = TranslatedPair(world.pair_model(*pair)), world.clearance_of(pair)
    if required and 2 * TOUCHING < (gap := shifted.gap(q, required + SEPARATION_GAP)[0]) < required + SEPARATION_GAP:
        asked = f"{_clearance_parameters(world, pair)} is {required:g} m"
        return f"'{pair.first}' is {1e3 * gap:.4g} mm from '{pair.second}', and {asked}"
    if world.link_padding_of(pair):
        return f"{pair}, and {_clearance_parameters(world, pair)} is {required:g} m"
    translation, name = _separating_translation(shifted, q, _DEEPEST, never_cancelled), _depth_parameter(world, pair)
    if translation is None or translation.depth > _DEEPEST:
        return f"{pair}, deeper than the {1e3 * _DEEPEST:g} mm that {name} can allow"
    opening = f"{pair}, {round(1e3 * translation.depth, 2):g} mm deep"
    if not at_start and _has_link(world, pair):
        return f"{opening}; {name} lets a link touch only at the start"
    needed = min(np.floor(1e4 * translation.depth + 1.5) / 1e4, _DEEPEST)
    return f"{opening}; {name} is {getattr(world.rules, name):g} m, and {needed:g} would allow it"


def disallowed_contact(world: "CollisionWorld", pair: Contact, q: Array, at_start: bool) -> Contact:
    """Return the contact of a pair that is too near at `q`. Under a request's rules, its text says by how much."""
    if world.rules is NO_RULES:
        return pair
    refused = DisallowedContact(*pair)
    refused.message = functools.cache(functools.partial(_contact_message, world, pair, np.array(q, float), at_start))
    return refused


def _classify(
    world: "CollisionWorld", pair: Contact, q: Array, allowance: float, check_cancel: CancelCheck
) -> AllowedContact | bool:
    """Return the allowed contact of a pair that may be `allowance` metres deep, or else whether the pair is free."""
    shifted, required = TranslatedPair(world.pair_model(*pair)), world.clearance_of(pair)
    gap = shifted.gap(q, required + SEPARATION_GAP)[0]
    if gap >= required + SEPARATION_GAP:
        return True
    if gap > SEPARATION_GAP:  # a part that was set down a hair above its support rests on it
        if gap <= allowance:
            return AllowedContact(pair, SeparatingTranslation(np.zeros(3), 0.0))
        return gap > required + TOUCHING
    translation = _separating_translation(shifted, q, allowance, check_cancel)
    if translation is None or translation.depth > allowance + _ROUNDING:
        return gap > required + TOUCHING
    return AllowedContact(pair, translation)


def _wedged(world: "CollisionWorld", contacts: list[AllowedContact], at_start: bool) -> list[AllowedContact]:
    """Return the contacts of two rigid bodies that no one translation separates, as of a part between narrow jaws.

    The data's first poses must be those of the contacts.
    """
    kinematic_tree, between = world.kinematic_tree, dict[frozenset[int], list[AllowedContact]]()
    for pair, translation in contacts:
        bodies = [kinematic_tree.placement(name).body for name in pair]
        first, second = map(kinematic_tree.driven, bodies)
        if translation.shift.any():
            in_root = np.sign(first - second) * translation.shift @ world.data.poses[0, bodies[1], :3]
            contact = AllowedContact(pair, translation._replace(shift=in_root))
            between.setdefault(frozenset((first, second)), []).append(contact)
    for some in between.values():
        most = 2 * max(_allowance(world, contact.pair, at_start) for contact in some)
        if len(some) > 1 and _is_wedged([contact.translation for contact in some], most):
            return some
    return []


def _press_fit(pairs: list[Contact]) -> Contact:
    refused = DisallowedContact(*pairs[0])
    refused.message = lambda: f"{' and '.join(map(str, pairs))} from opposite sides; a press fit needs an allowed pair"
    return refused


def classify_contacts(
    world: "CollisionWorld", q: Array, at_start: bool, check_cancel: CancelCheck
) -> tuple[list[AllowedContact], Contact | None]:
    """Return the contacts that the world's rules allow at an end of a motion, and one that they do not, if any.

    The world must be unculled for `q`. A shape inside a mesh whose surface it does not touch is not seen.
    """
    contacts, seen, refused = list[AllowedContact](), set[Contact](), None
    for index in world.close_pairs(q, SEPARATION_GAP if world.allows_contacts else 2 * TOUCHING):
        pair = world.pair_names(index)
        if pair in seen:
            continue
        outcome: AllowedContact | bool
        if allowance := _allowance(world, pair, at_start):
            seen.add(pair)
            outcome = _classify(world, pair, q, allowance, check_cancel)
        else:
            outcome = not world.touches(index, check_cancel)
        if isinstance(outcome, AllowedContact):
            contacts.append(outcome)
        elif not outcome:
            refused = refused or disallowed_contact(world, pair, q, at_start)
            if not world.allows_contacts:
                break
    if len(contacts) > 1 and (wedged := [contact.pair for contact in _wedged(world, contacts, at_start)]):
        return [contact for contact in contacts if contact.pair not in wedged], refused or _press_fit(wedged)
    return contacts, refused
