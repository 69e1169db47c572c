"""Continuous collision detection for paths that run at once at any paces: over all combinations of their positions.

Those combinations form a box, the coordination space, which is bisected into cells.
In a cell, one path is swept as in `ccd.py`, with its chord error. The others stay at the cell's middle, and all that
they can travel from there is taken off the distance too. What is left is a clearance that holds in the whole cell.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from komo_ros.collision.ccd import TOUCHING, piece_bounds
from komo_ros.collision.contacts import Contact
from komo_ros.collision.distance import DistanceRequest, near_range, pair_distance, pair_is_near, swept_sphere
from komo_ros.collision.geometry.bvh_cache import CancelCheck
from komo_ros.collision.model import QUERY_COUNT, CollisionData, must_stop
from komo_ros.collision.world import CollisionWorld
from komo_ros.common.arrays import Array, Record, Records, read_only
from komo_ros.jit.decorators import inline_kernel, kernel
from komo_ros.jit.interrupt import Interruptible
from komo_ros.kinematics.kinematics import Kinematics
from komo_ros.kinematics.tree import forward_kinematics

RESOLUTION = 1e-4  # metres; no cell is split once its bounds are this tight. A conflict is within ten times that

_DEPTH = 64  # bisections of each path, after which an interval is shorter than rounding


class BezierPath(NamedTuple):
    """Quintic Bezier `pieces` (S, 6, n) of some joints, between `times`. Its velocity must be continuous."""

    joint_names: tuple[str, ...]
    times: Array
    pieces: Array


class PathConflict(NamedTuple):
    """A pair that comes too near if each path is at its own one of these `times`."""

    pair: Contact
    times: tuple[float, ...]


class _Paths(NamedTuple):
    """All paths on one time axis, with a pause after each. A path is zero in the joints that it does not have."""

    times: Array  # (K + 1,)
    pieces: Array  # (K, 6, n)
    spans: Array  # (N, 2): the first and the last time of each path
    state: Array  # (n,): the joints that no path has, and zero for the rest


@inline_kernel
def _piece_at(times: Array, time: float) -> int:
    low, high = 0, len(times) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if times[middle] <= time else (low, middle)
    return low


@inline_kernel
def _add_position(paths: _Paths, time: float, q: Array) -> None:
    piece = _piece_at(paths.times, time)
    s = (time - paths.times[piece]) / (paths.times[piece + 1] - paths.times[piece])
    r = 1.0 - s
    weights = r**5, 5.0 * r**4 * s, 10.0 * r**3 * s**2, 10.0 * r**2 * s**3, 5.0 * r * s**4, s**5
    for k in range(6):
        for j in range(len(q)):
            q[j] += weights[k] * paths.pieces[piece, k, j]


@inline_kernel
def _errors(times: Array, rates: Array, begin: float, end: float) -> tuple[float, float]:
    """Return the most travel from the middle of an interval to either end, and the chord error over all of it."""
    middle, before, after, acceleration = 0.5 * (begin + end), 0.0, 0.0, 0.0
    for piece in range(_piece_at(times, begin), _piece_at(times, end) + 1):
        first, last = max(times[piece], begin), min(times[piece + 1], end)
        before += rates[piece, 0] * max(min(last, middle) - first, 0.0)
        after += rates[piece, 0] * max(last - max(first, middle), 0.0)
        acceleration = max(acceleration, rates[piece, 1])
    return max(before, after), acceleration * (end - begin) ** 2 / 8.0


@inline_kernel
def _near_pair(data: CollisionData, batch: Record, sweeps: bool, needed: float, tolerance: float) -> int:
    """Return a pair of the batch that is not proven to keep `needed` metres at the data's poses, or -1."""
    sphere = swept_sphere(data, batch, sweeps)
    request = DistanceRequest(needed, needed + TOUCHING, tolerance, 0.1 * tolerance + TOUCHING, sweeps, 0.0)
    for index in near_range(batch, sphere, needed):
        if pair_is_near(data, index, sphere, needed) and not pair_distance(data, index, request)[0] > needed:
            return index
    return -1


@kernel
def _find_conflict(data: CollisionData, number: int, paths: _Paths, rates: Array, keep: float, found: Array) -> int:
    """Return a pair of a batch that cannot be proven to `keep` a distance, with its times in `found`, or else -1.

    `rates` (K, 2) bound the speed of the pair's distance, and the acceleration of its first geometry seen from the
    second. Later cells are tried first, so that a conflict tends to be the last that the paths will pass.
    """
    count, size, q = len(paths.spans), 1, data.state
    cells, errors = np.empty((_DEPTH * count, count, 2)), np.empty((count, 2))
    for i in range(count):
        cells[0, i, 0], cells[0, i, 1] = paths.spans[i, 0], paths.spans[i, 1]
    while size and not must_stop(data):
        size -= 1
        cell, swept, saving, slack = cells[size], -1, 0.0, 0.0
        data.work[QUERY_COUNT] += 1
        for i in range(count):
            errors[i, 0], errors[i, 1] = _errors(paths.times, rates, cell[i, 0], cell[i, 1])
            slack += errors[i, 0]
            if errors[i, 0] - errors[i, 1] > saving:
                swept, saving = i, errors[i, 0] - errors[i, 1]
        slack -= saving
        for end in range(1 + (swept >= 0)):
            for j in range(len(q)):
                q[j] = paths.state[j]
            for i in range(count):
                _add_position(paths, cell[i, end] if i == swept else 0.5 * (cell[i, 0] + cell[i, 1]), q)
            forward_kinematics(data.bodies, q, data.poses[end])
        pair = _near_pair(data, data.batches[number], swept >= 0, keep + slack + TOUCHING, 0.5 * slack)
        if pair < 0:
            continue
        loosest, most = 0, 0.0
        for i in range(count):  # a swept hull is also larger than the sweep, by a part of its length
            error = max(errors[i, 1], 0.25 * errors[i, 0]) if i == swept else errors[i, 0]
            loosest, most = (i, error) if error > most else (loosest, most)
        for i in range(count):
            found[i] = cell[i, 0]
        if most <= RESOLUTION or size + 2 > len(cells):
            return pair
        for i in range(count):
            cells[size + 1, i, 0], cells[size + 1, i, 1] = cell[i, 0], cell[i, 1]
        cell[loosest, 1] = cells[size + 1, loosest, 0] = 0.5 * (cell[loosest, 0] + cell[loosest, 1])
        size += 2
    return -1


def joints_between(kinematics: Kinematics, body: int, other: int = 0) -> frozenset[str]:
    """Return the planned joints that move a body against another, which by default is the root."""
    bodies, found = kinematics.kinematic_tree.bodies, set[int]()
    parents, variables = bodies["parent"].tolist(), bodies["variable"].tolist()
    while body != other:
        body, other = max(body, other), min(body, other)
        found.add(variables[body])
        body = parents[body]
    return frozenset(kinematics.joint_names[j] for j in found if j >= 0)


def lever_of(geometries: Records) -> float:
    """Return the metres from their body's origin within which some geometries lie."""
    return float((np.linalg.norm(geometries["box"][:, 3], axis=1) + geometries["radius"]).max())


class ConcurrentPaths:
    """Paths of different joints, in a world that plans all of those. The other joints stay as in `state` (n,)."""

    def __init__(self, world: CollisionWorld, state: Array, paths: Sequence[BezierPath], reach: float) -> None:
        self.paths, self.state = paths, state.copy()
        self.columns = [[world.joint_names.index(name) for name in path.joint_names] for path in paths]
        ranges = np.array([state, state])
        for path, columns in zip(paths, self.columns, strict=True):
            ranges[:, columns], self.state[columns] = (path.pieces.min(axis=(0, 1)), path.pieces.max(axis=(0, 1))), 0
        self.world = world.unculled_for(ranges, reach).with_fresh_data()
        self._bodies = [self._moved_by(columns, ranges) for columns in self.columns]

    def _moved_by(self, columns: list[int], ranges: Array) -> Records:
        """Return the bodies as one path moves them. Every other joint is locked where it makes the longest lever."""
        bodies = self.world.kinematic_tree.bodies.copy()
        furthest = np.abs(bodies["offset"] + bodies["multiplier"] * ranges[:, bodies["variable"]]).max(axis=0)
        bodies["variable"] = [columns.index(j) if j in columns else -1 for j in bodies["variable"].tolist()]
        bodies["offset"] = np.where(bodies["variable"] < 0, furthest, bodies["offset"])
        return read_only(bodies)

    def movers(self, body: int, other: int = 0) -> set[int]:
        """Return the numbers of the paths that move a body against another."""
        joints = joints_between(self.world, body, other)
        return {i for i, path in enumerate(self.paths) if not joints.isdisjoint(path.joint_names)}

    def rates(self, number: int, body: int, seen_from: int, lever: float) -> Array:
        """Bound the speed and acceleration (S, 2) that one path gives a point on a body, wherever the others are."""
        path = self.paths[number]
        bounds = piece_bounds(self._bodies[number], (body, seen_from), lever, 1.0, path.pieces)
        return np.asarray(bounds[:, :2] / np.diff(path.times)[:, None] ** (1, 2))

    def _joined(self) -> _Paths:
        times, pieces, spans = [np.zeros(1)], [], []
        for path, columns in zip(self.paths, self.columns, strict=True):
            own = times[-1][-1] + (path.times - path.times[0])  # its first is exactly the end of the pause
            pieces.append(wide := np.zeros((len(own), 6, len(self.state))))
            wide[:-1, :, columns], wide[-1][:, columns] = path.pieces, path.pieces[-1, -1]
            times.append(np.r_[own[1:], own[-1] + 1.0])
            spans.append(own[[0, -1]])
        return _Paths(np.concatenate(times), np.concatenate(pieces), np.array(spans), self.state)

    def _pair_rates(self, batch: Record, movers: set[int]) -> Array:
        """Return `_find_conflict`'s rates. A distance changes no faster than either side moves against the other."""
        model, rates = self.world.model, [np.zeros((len(path.times), 2)) for path in self.paths]
        first = model.geometries[[batch["geometry"]]]
        seconds = model.geometries[model.pairs["b"][batch["first"] : batch["end"]]]
        body, other, levers = int(first["body"][0]), int(batch["body"]), (lever_of(first), lever_of(seconds))
        for i in movers:
            rates[i][:-1] = self.rates(i, body, other, levers[0])
            rates[i][:-1, 0] = np.minimum(rates[i][:-1, 0], self.rates(i, other, body, levers[1])[:, 0])
        return np.concatenate(rates)

    def conflict(self, margin: float, arm_margin: float, check_cancel: CancelCheck) -> PathConflict | None:
        """Prove the pairs free that the first path and another both move, given that they are at some one combination.

        Beyond its padding, a pair must keep `margin` metres, or `arm_margin` if each side has a path of its own.
        """
        world, paths, found = self.world, self._joined(), np.empty(len(self.paths))
        batches, above = world.model.batches, [self.movers(body) for body in range(len(world.model.bodies))]
        ends = list(
            zip(world.model.geometries["body"][batches["geometry"]].tolist(), batches["body"].tolist(), strict=True)
        )
        between = {pair: self.movers(*pair) for pair in set(ends)}
        with Interruptible(check_cancel):
            for number, (body, other) in reversed(list(enumerate(ends))):  # hands come last, and are likeliest to meet
                if 0 not in (movers := between[body, other]) or len(movers) < 2:
                    continue
                keep = arm_margin if above[body] - above[other] and above[other] - above[body] else margin
                pair = _find_conflict(world.data, number, paths, self._pair_rates(batches[number], movers), keep, found)
                if pair >= 0:
                    times = found - paths.spans[:, 0] + [path.times[0] for path in self.paths]
                    return PathConflict(world.pair_names(pair), tuple(times.tolist()))
        return None
