"""Signed distances by Coal."""

import functools
import itertools

import coal
import numpy as np

import komo_ros as komo

from referee.kinematics import inverse


def coal_shape(shape):
    """Return one of the planner's shapes as Coal's."""
    if isinstance(shape, komo.Box):
        return coal.Box(*shape.size)
    if isinstance(shape, komo.Sphere):
        return coal.Sphere(shape.radius)
    if isinstance(shape, komo.Cylinder | komo.Capsule):
        return (coal.Cylinder if isinstance(shape, komo.Cylinder) else coal.Capsule)(shape.radius, shape.height)
    if not isinstance(shape, komo.Mesh):
        raise NotImplementedError(f"the referee cannot judge a {type(shape).__name__}")
    model = coal.BVHModelOBBRSS()
    model.beginModel(len(shape.faces), len(shape.vertices))
    model.addVertices(np.array(shape.vertices))
    model.addTriangles(np.array(shape.faces))
    model.endModel()
    return model


def distance(a, T_a, b, T_b, result=None):
    """Return the signed distance of two of Coal's shapes. A mesh is a surface, and has no reliable depth."""
    request = coal.DistanceRequest()
    request.gjk_tolerance = request.epa_tolerance = 1e-9
    first, second = coal.Transform3s(T_a[:3, :3], T_a[:3, 3]), coal.Transform3s(T_b[:3, :3], T_b[:3, 3])
    return coal.distance(a, first, b, second, request, result or coal.DistanceResult())


class Solid:
    """One of Coal's shapes, fixed to a link or to the world (None), and named for its link or its obstacle."""

    def __init__(self, name, link, shape, T_link_shape):
        self.name, self.link, self.shape, self.T_link_shape = name, link, shape, T_link_shape
        shape.computeLocalAABB()
        lower, upper = np.array(shape.aabb_local.min_), np.array(shape.aabb_local.max_)
        self.center, self.half_size = (upper + lower) / 2, (upper - lower) / 2  # of its bounding box
        self.radius = np.linalg.norm(self.half_size)
        self.is_mesh = isinstance(shape, coal.BVHModelBase)
        self.box = coal.Box(*(upper - lower)) if self.is_mesh else None

    @classmethod
    def from_obstacle(cls, obstacle):
        return cls(obstacle.name, obstacle.link, coal_shape(obstacle.shape), obstacle.pose.matrix)

    def encloses(self, other, T_self_other):
        """Return whether this mesh is closed around another solid, given that their surfaces do not meet."""
        point = T_self_other[:3] @ np.append(other.shape.vertex(0) if other.is_mesh else other.center, 1)
        if (np.abs(point - self.center) > self.half_size).any():
            return False
        # The winding number, from each triangle's solid angle (Van Oosterom and Strackee, 1983).
        rays = self._triangles - point
        a, b, c = rays / np.linalg.norm(rays, axis=2, keepdims=True)
        angles = 2 * np.arctan2((a * np.cross(b, c)).sum(axis=1), 1 + (a * b + b * c + c * a).sum(axis=1))
        return abs(angles.sum()) > 0.999 * 4 * np.pi

    @functools.cached_property
    def _triangles(self):
        """The corners (3, triangles, 3) of a mesh."""
        faces = [self.shape.tri_indices(index) for index in range(self.shape.num_tris)]
        return np.array(self.shape.vertices())[[[face[corner] for face in faces] for corner in range(3)]]


class Sweep:
    """A solid at each of n states, with its axis-aligned bounding boxes (n, 3)."""

    def __init__(self, solid, T_root_link):
        self.solid, self.poses = solid, T_root_link @ solid.T_link_shape
        center = self.poses[:, :3, :3] @ solid.center + self.poses[:, :3, 3]
        extent = np.abs(self.poses[:, :3, :3]) @ solid.half_size
        self.lower, self.upper = center - extent, center + extent

    def bound(self, index):
        """Return a convex shape that encloses the solid, and its pose."""
        if not self.solid.is_mesh:
            return self.solid.shape, self.poses[index]
        T = self.poses[index].copy()
        T[:3, 3] += T[:3, :3] @ self.solid.center
        return self.solid.box, T


class Pair:
    """Two sweeps over the same states."""

    def __init__(self, a, b):
        self.a, self.b = sorted((a, b), key=lambda sweep: sweep.solid.radius)
        self.names = frozenset((a.solid.name, b.solid.name))

    def __str__(self):
        return " and ".join(f"'{name}'" for name in sorted(self.names))

    def relative_poses(self):
        return inverse(self.b.poses) @ self.a.poses

    def distances(self, below):
        """Return the signed distance at each state. Where it is certainly over `below`, it may be given as infinite."""
        a, b = self.a, self.b
        result = np.full(len(a.poses), np.inf)
        states = np.flatnonzero(np.maximum(a.lower - b.upper, b.lower - a.upper).max(axis=1) <= below)
        travel, at = self._travel(states), 0
        while at < len(states):
            index = states[at]
            gap = distance(*a.bound(index), *b.bound(index)) if a.solid.is_mesh or b.solid.is_mesh else -np.inf
            if gap <= below + 5e-3:  # any nearer, and the bounding boxes would let few states be skipped
                gap = result[index] = self._distance(index)
            at = max(at + 1, np.searchsorted(travel, travel[at] + gap - below))
        return result

    def slide(self, states):
        """Return the metres that the point in contact travels against the other solid over these states."""
        T_b_a, total = self.relative_poses(), 0.0
        for here, there in itertools.pairwise(states):
            found = coal.DistanceResult()
            distance(self.a.solid.shape, T_b_a[here], self.b.solid.shape, np.eye(4), found)
            point = inverse(T_b_a[here]) @ np.append(found.getNearestPoint1(), 1)
            total += np.linalg.norm((T_b_a[there] - T_b_a[here]) @ point)
        return total

    def _distance(self, index):
        """Coal takes a mesh for a surface, so it would call a solid that is wholly inside one free."""
        a, T_a, b, T_b = self.a.solid, self.a.poses[index], self.b.solid, self.b.poses[index]
        gap = distance(a.shape, T_a, b.shape, T_b)
        return -gap if gap > 0 and b.is_mesh and b.encloses(a, inverse(T_b) @ T_a) else gap

    def _travel(self, states):
        """Return a running bound on how far any point of the smaller solid has moved against the larger."""
        if len(states) < 2:
            return np.zeros(len(states))
        steps, solid = np.diff(inverse(self.b.poses[states]) @ self.a.poses[states], axis=0), self.a.solid
        shifts = np.linalg.norm(steps[:, :3, :3] @ solid.center + steps[:, :3, 3], axis=1)
        turns = np.linalg.norm(steps[:, :3, :3], axis=(1, 2)) / np.sqrt(2)
        return np.append(0, np.cumsum(shifts + solid.radius * turns))
