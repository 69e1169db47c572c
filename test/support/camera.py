"""A depth camera for tests and benchmarks. It renders primitives by ray casting, with the faults of a real one."""

from typing import NamedTuple

import numpy as np

import komo_ros as komo


def looking(eye, target):
    """Return T_root_camera of an optical frame, whose z axis points at the target."""
    z = np.subtract(target, eye) / np.linalg.norm(np.subtract(target, eye))
    x = np.cross(z, (0, 0, 1) if abs(z[2]) < 0.99 else (1, 0, 0))
    T = np.eye(4)
    T[:3] = np.column_stack([x := x / np.linalg.norm(x), np.cross(z, x), z, eye])
    return T


def _between(start, along, half):
    ends = (np.array([[-half], [half]]) - start) / along
    return ends.min(axis=0), ends.max(axis=0)


def _within(start, along, radius):
    a, b = (along * along).sum(axis=1), along @ start
    root = np.sqrt(b * b - a * (start @ start - radius**2))
    return (-b - root) / a, (-b + root) / a


def _depths(shape, start, along):
    """Return where rays enter a box, a sphere or a cylinder, in its frame."""
    if isinstance(shape, komo.Box):
        spans = [_between(start[k], along[:, k], shape.size[k] / 2) for k in range(3)]
    elif isinstance(shape, komo.Sphere):
        spans = [_within(start, along, shape.radius)]
    else:
        spans = [_within(start[:2], along[:, :2], shape.radius), _between(start[2], along[:, 2], shape.height / 2)]
    enter, leave = np.max([span[0] for span in spans], axis=0), np.min([span[1] for span in spans], axis=0)
    return np.where((enter > 0) & (enter <= leave), enter, np.inf)


def solids(*obstacles):
    """Return obstacles as the camera takes them: each shape with its pose."""
    return [(each.shape, each.pose.matrix) for each in obstacles]


def arm_at(planner, q, held=()):
    """Return the solids of the robot, and of what it holds."""
    return [tuple(placed) for _, placed in planner.world(komo.Scene(held)).robot_shapes(np.asarray(q, float))]


class DepthCamera(NamedTuple):
    """`noise` is in metres at one metre, and grows with the square. The others are shares of the pixels."""

    width: int = 160
    height: int = 120
    noise: float = 0.0015
    dropouts: float = 0.02
    flying: float = 0.3  # of those just behind an edge, which get a depth between the two sides

    @property
    def focal(self):
        return 0.82 * self.width

    def directions(self):
        u, v = np.meshgrid(np.arange(self.width) - self.width / 2, np.arange(self.height) - self.height / 2)
        return np.stack([u / self.focal, v / self.focal, np.ones_like(u)], axis=-1)

    def render(self, T_root_camera, shapes):
        """Return the true depths (height, width), which are infinite where there is nothing."""
        rays, depths = self.directions().reshape(-1, 3), np.full(self.width * self.height, np.inf)
        units = rays / np.linalg.norm(rays, axis=1)[:, None]
        for shape, T_root_shape in shapes:
            T = np.linalg.inv(T_root_shape) @ T_root_camera
            lengths = getattr(shape, "size", None) or (2 * shape.radius, getattr(shape, "height", 0.0))
            center = -T[:3, 3] @ T[:3, :3]
            near = np.flatnonzero(center @ center - (units @ center) ** 2 <= np.sum(np.square(lengths)) / 4)
            with np.errstate(all="ignore"):
                depths[near] = np.minimum(depths[near], _depths(shape, T[:3, 3], rays[near] @ T[:3, :3].T))
        return depths.reshape(self.height, self.width)

    def spoil(self, depths, random):
        """Return depths as they are measured: with noise, flying pixels, and NaN for no return."""
        depths = np.where(np.isinf(depths), np.nan, depths)
        front = np.fmin.reduce([np.roll(depths, shift, axis) for shift in (-1, 1) for axis in (0, 1)])
        flies = (depths - front > 0.1) & (random.random(depths.shape) < self.flying)
        flies[[0, -1]] = flies[:, [0, -1]] = False
        depths[flies] -= random.random(flies.sum()) * (depths - front)[flies]
        depths += self.noise * depths**2 * random.standard_normal(depths.shape)
        depths[random.random(depths.shape) < self.dropouts] = np.nan
        return depths

    def points(self, depths):
        """Return the points (height, width, 3) in the camera's frame."""
        return self.directions() * depths[..., None]

    def see(self, T_root_camera, shapes, random):
        return self.points(self.spoil(self.render(T_root_camera, shapes), random))
