"""How deep two things are in each other: the length of a shift that sets them free.

This means the same for primitives, meshes and clouds. A shift is only ever accepted because the true shapes are
apart under it, so a depth may be found too large, but never too small.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from komo_ros.collision.contacts import first_nested
from komo_ros.collision.distance import Query
from komo_ros.collision.geometry.preparation import Pause
from komo_ros.collision.model import CollisionModel, make_data
from komo_ros.collision.queries import near_pairs
from komo_ros.common.arrays import Array, IntArray, Records, read_only
from komo_ros.kinematics.chain import place_carriers

PLAY = 5e-5  # metres; a way out leaves this gap, so a depth is held to within it

_ENOUGH = 0.7 * PLAY
_REFINEMENTS, _SWEEPS = 12, 30
_TOLERANCES = (np.inf, 5e-4)  # of the nodes that suggest a direction
_AROUND = np.array([way for way in itertools.product((0.0, 1.0, -1.0), repeat=3) if any(way)])
_AROUND /= np.linalg.norm(_AROUND, axis=1, keepdims=True)
_CORNERS = np.array(list(itertools.product((1.0, -1.0), repeat=3)))
_FIRST, _ONE = np.zeros(1, np.int64), np.ones((1, 1))


def _bodies_of(model: CollisionModel) -> IntArray:
    return np.concatenate([model.pairs["a"], model.pairs["b"]])


def _corners(bodies: Records) -> Array:
    """Return the corners (8 B, 3) of the bodies' bounding boxes, in their carrier's frame."""
    return np.asarray((_CORNERS * bodies["half"][:, None]) @ bodies["box"][:, :3] + bodies["box"][:, 3:]).reshape(-1, 3)


class ShiftedPair:
    """The pairs of two things, the first of which can be shifted in the frame that carries the second."""

    def __init__(self, between: CollisionModel) -> None:
        self._plain, self._second = between, np.unique(between.pairs["b"])  # the plain one keeps the trees alive
        self._shifted, batches = between.bodies.copy(), between.batches.copy()
        batches["low"], batches["high"] = -np.inf, np.inf
        self.data = make_data(between._replace(bodies=read_only(self._shifted.view()), batches=read_only(batches)))
        self.is_convex = len(between.pairs) == 1 and not between.bodies["points"][_bodies_of(between)].any()

    def shift(self, by: Array) -> None:
        """Set the first thing off its true place, for all queries until the next call."""
        for field in ("pose", "box"):
            self._shifted[field][self._second, 3] = self._plain.bodies[field][self._second, 3] - by

    def nearest(self, q: Array, query: Query) -> tuple[float, Array]:
        """Return the least distance up to the query's ceiling, and the direction that raises it, or zeros."""
        near = near_pairs(self.data, query, np.array([q]), _FIRST, _ONE, True)
        if not len(near.pairs):
            return query.ceiling, np.zeros(3)
        index = near.pairs[near.distances.argmin()]
        axes = self.data.bodies["pose"][self.data.pairs["b"][index], :3]
        return float(near.distances.min()), self.data.hints["normal"][index] @ axes

    def gap(self, q: Array, reach: float) -> tuple[float, Array]:
        """As `nearest`, on the true shapes. If they touch, the distance is not positive and means no more."""
        return self.nearest(q, Query(0.0, float(reach), 0.0, 1e-8, False, 0.0))

    def frees(self, q: Array, by: Array) -> bool:
        """Return whether a shift leaves a gap, with neither thing inside the other."""
        self.shift(by)
        return self.gap(q, PLAY)[0] >= _ENOUGH and first_nested(self.data) < 0

    @functools.cached_property
    def _boxes(self) -> list[tuple[int, Array]]:
        sides = (self._plain.bodies[np.unique(self._plain.pairs[side])] for side in "ab")
        return [(int(bodies["carrier"][0]), _corners(bodies)) for bodies in sides]

    def travel(self, before: Array, after: Array) -> float:
        """Bound how far a point that the two things share is moved against itself between two configurations."""
        poses = self.data.poses
        for q, placed in zip((before, after), poses, strict=True):
            place_carriers(self.data.carriers, q, placed)
        bounds = []
        for (own, corners), (other, _) in itertools.permutations(self._boxes):
            seen = (corners @ poses[:, own, :3] + poses[:, own, 3:] - poses[:, other, 3:]) @ poses[
                :, other, :3
            ].swapaxes(1, 2)
            bounds.append(float(np.linalg.norm(seen[1] - seen[0], axis=1).max()))
        return min(bounds)

    def directions(self) -> Array:
        """Return unit vectors all around, which include the axes of the second thing."""
        return np.asarray(_AROUND @ self.data.bodies["pose"][self._second[0], :3])


class WayOut(NamedTuple):
    """A shift that leaves about `PLAY` of room, and the depth that it shows."""

    shift: Array
    depth: float


def _shortest(normals: list[Array], heights: Array) -> Array:
    """Return the shortest vector that has at least each height along its normal, by Hildreth's method."""
    vector, weights = np.zeros(3), np.zeros(len(normals))
    for _ in range(_SWEEPS if len(normals) > 1 else 1):
        for i, normal in enumerate(normals):
            change = max(heights[i] - normal @ vector, -weights[i])
            vector, weights[i] = vector + change * normal, weights[i] + change
    return vector


def is_wedged(ways: list[WayOut], most: float) -> bool:
    """Return whether no one shift, of at most `most`, takes a thing out by all these ways."""
    normals = [way.shift / np.linalg.norm(way.shift) for way in ways]
    depths = np.array([way.depth for way in ways])
    shift = _shortest(normals, depths)
    return bool(np.linalg.norm(shift) > most or (np.array(normals) @ shift < depths - PLAY).any())


def _tightened(pair: ShiftedPair, q: Array, shift: Array) -> WayOut:
    """Shorten a shift that frees. Each nearest feature gives a plane that the next shift stays above."""
    normals, heights = list[Array](), list[float]()

    def note_plane(at: Array) -> None:
        pair.shift(at)
        gap, normal = pair.gap(q, np.linalg.norm(at) + 2 * PLAY)
        if normal.any():
            normals.append(normal)
            heights.append(float(normal @ at - gap))

    for _ in range(_REFINEMENTS):
        note_plane(shift)
        aim = _shortest(normals, np.array(heights) + PLAY)
        if np.linalg.norm(aim - shift) < 0.1 * PLAY:
            break
        tries = (shift + 0.5**k * (aim - shift) for k in range(6))
        if (better := next((one for one in tries if pair.frees(q, one)), None)) is None:
            break
        shift = better
    length = float(np.linalg.norm(shift))
    touching = float(np.linalg.norm(_shortest(normals, np.array(heights))))
    return WayOut(shift, max(touching, length - 2 * PLAY))


def way_out(pair: ShiftedPair, q: Array, most: float, pause: Pause) -> WayOut | None:
    """Return the shortest way out that was found, or None. Ways much longer than `most` are not looked for."""
    best: WayOut | None = None

    def consider(shift: Array) -> None:
        nonlocal best
        pause()
        if pair.frees(q, shift):
            found = _tightened(pair, q, shift)
            best = found if best is None or found.depth < best.depth else best

    for tolerance in _TOLERANCES:
        pair.shift(np.zeros(3))
        distance, normal = pair.nearest(q, Query(-np.inf, 2 * PLAY, tolerance, 1e-7, False, 0.0))
        if best is None or -distance < best.depth - PLAY:
            consider(normal * max(PLAY - distance, 0.0))
    if best is not None and (pair.is_convex or best.depth < PLAY):
        return best
    for length in np.array([0.1, 0.5, 1.0, 1.5]) * most + 2 * PLAY:
        for direction in pair.directions():
            consider(direction * (length if best is None else min(length, 0.9 * best.depth)))
        if best is not None and best.depth < length:
            break
    return best
