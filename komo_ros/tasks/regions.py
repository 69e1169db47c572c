"""Regions that a joint, a point or an orientation must keep within. Every entry is at most zero inside."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import ConvexHull, QhullError
from scipy.spatial.transform import Rotation

from komo_ros.common.arrays import Array
from komo_ros.common.errors import InvalidInput
from komo_ros.common.numerics import Mode, axes_around, turned
from komo_ros.description.shapes import Box, Cylinder, Mesh, Shape, Sphere
from komo_ros.kinematics.kinematics import KinematicEngine
from komo_ros.tasks.frame_maps import FrameMap
from komo_ros.tasks.task import Task
from komo_ros.tasks.task_map import TaskMap
from komo_ros.tasks.tuning import TUNING


class Region(TaskMap):
    """A map that is at most zero inside a region. `width` is how far its middle is from its edge, at the least."""

    name: str
    width: float

    def task(self, window: Sequence[float]) -> Task:
        """Return the constraint. It aims a rim inside and tolerates that rim, so the validator allows no excess."""
        rim = min(TUNING.rim_share * self.width, TUNING.widest_rim)
        return Task(self, mode=Mode.INEQUALITY, window=window, target=-rim, tolerance=rim, name=self.name)

    def excess(self, engine: KinematicEngine, q: Array) -> float:
        """Return how far outside one configuration is, which is negative inside."""
        return float(self.evaluate(engine, q[None])[0].max())

    def distance(self, engine: KinematicEngine, q: Array) -> float:
        """Return how far one configuration is from what is asked for."""
        raise NotImplementedError


class JointRegion(Region):
    """A planned joint from `below` under `position` to `above` over it."""

    def __init__(self, joint: str, position: float, below: float, above: float) -> None:
        self.joint, self.position, self.lower, self.upper = joint, position, position - below, position + above
        self.name, self.width = f"range of {joint}", (below + above) / 2

    def evaluate(self, engine: KinematicEngine, q: Array) -> tuple[Array, Array]:
        index = engine.joint_names.index(self.joint)
        rates = np.outer([1.0, -1.0], np.eye(q.shape[1])[index])
        return q @ rates.T + [-self.upper, self.lower], np.tile(rates, (len(q), 1, 1))

    def distance(self, engine: KinematicEngine, q: Array) -> float:
        return abs(float(q[engine.joint_names.index(self.joint)]) - self.position)


class Volume:
    """A convex solid at the pose `T`: what lies behind some planes, and within a radius. A mesh counts as its hull.

    Each row of `planes` is an outward normal and a bias. The `radius`, unless it is zero, is measured from the line
    through `middle` along `axis`, which for a ball is zero. Around its `middle`, the solid holds the ball of radius
    `width` and lies in that of `reach`. One that is narrower than `least_width` is grown to that.
    """

    def __init__(self, shape: Shape, T: Array, least_width: float = 0.0) -> None:
        planes, middle, self.radius, self.axis = np.zeros((0, 4)), np.zeros(3), 0.0, np.zeros(3)
        if isinstance(shape, Box):
            planes = np.column_stack([np.vstack([np.eye(3), -np.eye(3)]), -np.tile(shape.size, 2) / 2])
            self.reach = float(np.linalg.norm(shape.size)) / 2
        elif isinstance(shape, Sphere):
            self.radius = self.reach = shape.radius
        elif isinstance(shape, Cylinder):
            planes = np.array([[0, 0, side, -shape.height / 2] for side in (1, -1)])
            self.radius, self.axis = shape.radius, T[:3, 2]
            self.reach = float(np.hypot(shape.radius, shape.height / 2))
        elif isinstance(shape, Mesh):
            try:
                hull = ConvexHull(shape.vertices)
            except QhullError:
                raise InvalidInput("a mesh that is a region must have a volume") from None
            planes, middle = np.unique(hull.equations, axis=0), shape.vertices[hull.vertices].mean(axis=0)
            self.reach = float(np.linalg.norm(shape.vertices - middle, axis=1).max())
        else:
            raise InvalidInput(f"a region cannot be a {type(shape).__name__}")
        normals, self.middle = planes[:, :3] @ T[:3, :3].T, T[:3, :3] @ middle + T[:3, 3]
        self.planes = np.column_stack([normals, planes[:, 3] - normals @ T[:3, 3]])
        width = min((-planes[:, :3] @ middle - planes[:, 3]).min(initial=np.inf), self.radius or np.inf)
        self.width = max(float(width), least_width)
        self.planes[:, 3] -= self.width - width
        self.radius += self.width - width if self.radius else 0.0

    def heights(self, points: Array) -> tuple[Array, Array]:
        """Return how far points (S, 3) are above each of its faces (S, d), and the normals there (S, d, 3)."""
        heights = points @ self.planes[:, :3].T + self.planes[:, 3]
        normals = np.tile(self.planes[:, :3], (len(points), 1, 1))
        if self.radius:
            out = (points - self.middle) @ (np.eye(3) - np.outer(self.axis, self.axis))
            lengths = np.linalg.norm(out, axis=1, keepdims=True)
            heights = np.hstack([heights, lengths - self.radius])
            normals = np.concatenate([normals, (out / np.maximum(lengths, 1e-12))[:, None]], axis=1)
        return heights, normals


class PositionRegion(Region, FrameMap):
    """A point of a frame within any of some solids, which stand in the world or in the frame `relative_to`."""

    def __init__(self, frame: str, point: Sequence[float], solids: Sequence[Volume], relative_to: str | None) -> None:
        super().__init__(frame, relative_to=relative_to)
        self.point, self.solids = tuple(point), tuple(solids)
        self.name, self.width = f"position of {frame}", min(solid.width for solid in solids)

    def _points(self, engine: KinematicEngine, q: Array) -> tuple[Array, Array]:
        states = self._states(engine, q)
        lever = states.rotation @ np.array(self.point)
        return states.position + lever, states.linear + np.cross(states.angular, lever[:, :, None], axis=1)

    def evaluate(self, engine: KinematicEngine, q: Array) -> tuple[Array, Array]:
        points, linear = self._points(engine, q)
        faces, rows = [solid.heights(points) for solid in self.solids], np.arange(len(q))
        if len(faces) == 1:
            return faces[0][0], faces[0][1] @ linear
        heights = np.array([height.max(axis=1) for height, _ in faces])
        normals = np.array([normal[rows, height.argmax(axis=1)] for height, normal in faces])
        return heights.min(axis=0)[:, None], normals[heights.argmin(axis=0), rows][:, None] @ linear

    def distance(self, engine: KinematicEngine, q: Array) -> float:
        point = self._points(engine, q[None])[0][0]
        return min(float(np.linalg.norm(point - solid.middle)) for solid in self.solids)


class OrientationRegion(Region, FrameMap):
    """A frame's turn away from the rotation `wanted`, as three angles that each keep within a tolerance.

    They are intrinsic x, y, z Euler angles, or with `axes` a rotation vector's entries along the columns of that
    rotation. Both rotations are in the world, or in the frame `relative_to`.
    """

    def __init__(
        self, frame: str, wanted: Array, tolerances: Sequence[float], axes: Array | None, relative_to: str | None
    ) -> None:
        super().__init__(frame, relative_to=relative_to)
        self.wanted, self.tolerances, self.as_vector = wanted, np.array(tolerances), axes is not None
        self.axes = np.eye(3) if axes is None else axes
        self.bounded = self.tolerances < (np.pi if self.as_vector else np.array([np.pi, np.pi / 2, np.pi]))
        self.name, self.width = f"orientation of {frame}", min(tolerances)

    def angles(self, engine: KinematicEngine, q: Array) -> tuple[Array, Array]:
        """Return the three angles (S, 3) and their Jacobian."""
        states = self._states(engine, q)
        if self.as_vector:
            turn = Rotation.from_matrix(states.rotation @ self.wanted.T).as_rotvec()
            half = np.maximum(np.linalg.norm(turn, axis=1), 1e-4)[:, None, None] / 2
            once = np.cross(turn[:, :, None], states.angular, axis=1)
            twice = np.cross(turn[:, :, None], once, axis=1)
            rates = states.angular - once / 2 + (1 - half / np.tan(half)) / (2 * half) ** 2 * twice
            return turn @ self.axes, self.axes.T @ rates
        R, (wx, wy, wz) = self.wanted.T @ states.rotation, (self.wanted.T @ states.angular).transpose(1, 0, 2)
        x, z = np.arctan2(-R[:, 1, 2], R[:, 2, 2]), np.arctan2(-R[:, 0, 1], R[:, 0, 0])
        y = np.arctan2(R[:, 0, 2], np.hypot(R[:, 1, 2], R[:, 2, 2]))
        sine, cosine = np.sin(x)[:, None], np.cos(x)[:, None]
        z_rate = (cosine * wz - sine * wy) / np.maximum(np.cos(y), 1e-6)[:, None]
        rates = np.stack([wx - np.sin(y)[:, None] * z_rate, cosine * wy + sine * wz, z_rate], axis=1)
        return np.column_stack([x, y, z]), rates

    def evaluate(self, engine: KinematicEngine, q: Array) -> tuple[Array, Array]:
        if not self.bounded.any():
            return np.full((len(q), 1), -np.pi), np.zeros((len(q), 1, q.shape[1]))
        angles, rates = (part[:, self.bounded] for part in self.angles(engine, q))
        allowed = self.tolerances[self.bounded]
        return np.hstack([angles - allowed, -angles - allowed]), np.concatenate([rates, -rates], axis=1)

    def distance(self, engine: KinematicEngine, q: Array) -> float:
        return float(np.abs(self.angles(engine, q[None])[0]).sum())


class AxisCone(Region, FrameMap):
    """A frame's z axis within `angle` of a direction, in the world or in the frame `relative_to`.

    A narrow cone would give the optimizer no gradient at its middle, so a pyramid inside it stands for it. One edge of
    that lies `towards` a direction, which it therefore holds if the cone does. Each entry is about in radians.
    """

    def __init__(self, frame: str, middle: Array, angle: float, towards: Array, relative_to: str | None) -> None:
        super().__init__(frame, relative_to=relative_to)
        self.name, self.width = "max_tilt", angle
        self.normals, self.bias = -middle[None], float(np.cos(angle))
        if angle < 1.0:
            _, first, second = axes_around(middle)
            edge = np.arctan2(towards @ second, towards @ first)
            turns = edge + np.pi / TUNING.cone_sides * np.arange(1, 2 * TUNING.cone_sides, 2)
            self.width = float(np.arctan(np.tan(angle) * np.cos(np.pi / TUNING.cone_sides)))
            sideways = np.outer(np.cos(turns), first) + np.outer(np.sin(turns), second)
            self.normals, self.bias = np.cos(self.width) * sideways - np.sin(self.width) * middle, 0.0

    def evaluate(self, engine: KinematicEngine, q: Array) -> tuple[Array, Array]:
        states = self._states(engine, q)
        axes = states.rotation[:, :, 2]
        return axes @ self.normals.T + self.bias, self.normals @ turned(states.angular, axes)
