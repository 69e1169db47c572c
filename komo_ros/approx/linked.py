"""Pairs of links that only one or two planned joints move against each other, so that a grid holds all their poses."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.collision.distance import Query, pair_distance
from komo_ros.collision.model import CollisionData
from komo_ros.common.arrays import Array
from komo_ros.common.jit import lean_kernel
from komo_ros.kinematics.chain import place_carriers
from komo_ros.kinematics.kinematics import Kinematics

NEAR = 0.03  # metres; the most that is measured
_SAMPLES = 32


@lean_kernel
def _measure(data: CollisionData, index: int, states: Array, tolerance: float, distances: Array) -> None:
    for s in range(len(states)):
        place_carriers(data.carriers, states[s], data.poses[0])
        query = Query(0.0, NEAR, tolerance, max(tolerance, 1e-5), np.bool_(False), 0.0)  # type: ignore[arg-type]
        distances[s] = pair_distance(data, index, query)[0]


class Linked(NamedTuple):
    """One such pair, in the data of the robot alone. If one joint moves it, that is listed twice."""

    data: CollisionData
    pair: int
    shapes: tuple[int, int]
    joints: list[int]
    spans: Array  # (2, 2): the least values, then the greatest
    wraps: NDArray[np.bool_]  # whether a span is a full turn, which repeats
    samples: Array  # random states of all joints

    def _distances(self, states: Array, tolerance: float) -> Array:
        _measure(self.data, self.pair, states, tolerance, distances := np.empty(len(states)))
        return distances

    def at_samples(self, tolerance: float, count: int = _SAMPLES) -> Array:
        """Return the distances at the first samples, up to `NEAR`."""
        return self._distances(self.samples[:count], tolerance)

    def on_grid(self, cells: int, tolerance: float) -> Array:
        """Return the distances (cells + 1, cells + 1) at the corners of a grid over the spans, up to `NEAR`."""
        joints = sorted(set(self.joints))
        marks = np.meshgrid(*np.linspace(self.spans[0], self.spans[1], cells + 1).T[: len(joints)], indexing="ij")
        states = np.zeros((marks[0].size, self.samples.shape[1]))
        states[:, joints] = np.reshape(marks, (len(joints), -1)).T
        return np.broadcast_to(self._distances(states, tolerance).reshape(cells + 1, -1), (cells + 1, cells + 1))


def _joints_between(carriers: list[tuple[int, int]], a: int, b: int) -> set[int]:
    joints = set()
    while a != b:
        a, b = max(a, b), min(a, b)
        joints.add(carriers[a][1])
        a = carriers[a][0]
    return joints


def linked_pairs(kinematics: Kinematics, data: CollisionData) -> Iterator[Linked]:
    """Yield those of the data of the robot alone. A joint that is held may be anywhere, so it rules a pair out."""
    lower, upper = kinematics.limits[:2]
    wraps = kinematics.skeleton.periodic & (upper - lower > 2 * np.pi)
    spans = np.where(wraps, [[-np.pi], [np.pi]], [lower - 1e-3, upper + 1e-3])
    samples = np.random.default_rng(0).uniform(spans[0].clip(-10, 10), spans[1].clip(-10, 10), (_SAMPLES, len(lower)))
    carriers, bodies = data.carriers[["parent", "variable"]].tolist(), data.bodies[["carrier", "owner"]].tolist()
    for index, (a, b) in enumerate(data.pairs[["a", "b"]].tolist()):
        joints = sorted(_joints_between(carriers, bodies[a][0], bodies[b][0]))
        if 0 < len(joints) <= 2 and joints[0] >= 0 and np.isfinite(spans[:, joints]).all():
            joints, shapes = [joints[0], joints[-1]], (bodies[a][1], bodies[b][1])
            yield Linked(data, index, shapes, joints, spans[:, joints], wraps[joints], samples)
