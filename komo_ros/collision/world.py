"""A robot in a scene: the engine that adds distances, obstacle frames and markers to the kinematics."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from komo_ros.collision import exact
from komo_ros.collision.distance import Query, pair_distance
from komo_ros.collision.gjk import POINT, WEIGHT
from komo_ros.collision.layout import BODY, Layout, fill_bodies, make_layout
from komo_ros.collision.proof import TOUCHING
from komo_ros.collision.queries import NearPairs, near_pairs
from komo_ros.collision.scene import Scene, solids_of
from komo_ros.collision.solids import compile_shapes
from komo_ros.common import sizes
from komo_ros.common.arrays import Array, IntArray
from komo_ros.common.errors import InvalidInput, unknown
from komo_ros.description.model import Robot
from komo_ros.description.shapes import PointCloud
from komo_ros.kinematics.chain import place_carriers
from komo_ros.kinematics.engine import FrameStates
from komo_ros.kinematics.kinematics import Kinematics, Limits
from komo_ros.kinematics.skeleton import Mount

_ONE = np.ones((1, 1))


class RobotBodies:
    """The robot's share of a world, which is made once: its solids, and which are checked against which."""

    def __init__(self, kinematics: Kinematics, skipped: Mapping[frozenset[str], str]) -> None:
        self.skipped = skipped  # pairs of links, and why
        parts = [(link.name, collision) for link in kinematics.robot.links for collision in link.collisions]
        self.names, self.shapes = [name for name, _ in parts], [collision.shape for _, collision in parts]
        mounts = [kinematics.skeleton.mount(name) for name in self.names]
        poses = [mount.T_carrier_frame @ part[1].T_link_shape for mount, part in zip(mounts, parts, strict=True)]
        self.solids = compile_shapes(self.shapes, in_parts=False)
        self.bodies = np.zeros(len(self.solids.roots), BODY)
        carriers = np.array([mount.carrier for mount in mounts], np.int64)
        fill_bodies(self.bodies, self.solids, carriers, np.array(poses).reshape(-1, 4, 4), 0)
        self.checked = carriers[:, None] != carriers
        names = np.array(self.names, dtype=object)
        shapes_of = {link.name: np.flatnonzero(names == link.name) for link in kinematics.robot.links}
        for a, b in skipped:
            self.checked[shapes_of[a][:, None], shapes_of[b]] = self.checked[shapes_of[b][:, None], shapes_of[a]] = (
                False
            )


class Contact(NamedTuple):
    """Two links or obstacles that touch."""

    first: str
    second: str

    def __str__(self) -> str:
        return f"'{self.first}' touches '{self.second}'"


class World:
    """The engine for task maps that need distances. Get one from `Planner.world`; use it from one thread."""

    def __init__(self, kinematics: Kinematics, robot: RobotBodies, scene: Scene) -> None:
        self.kinematics = kinematics.holding({})  # a copy, which also gets the scene's frames
        self.skeleton, self.scene, self._bare, self._robot = self.kinematics.skeleton, scene, kinematics, robot
        self._names = robot.names + [obstacle.name for obstacle in scene.obstacles]  # of each shape
        self._shapes = robot.shapes + [obstacle.shape for obstacle in scene.obstacles]
        self._mount_scene()
        mounts, solids, own = (
            [self.skeleton.mounts[o.name] for o in scene.obstacles],
            solids_of(scene),
            len(robot.bodies),
        )
        bodies = np.zeros(own + len(solids.roots), BODY)
        bodies[:own].view(np.uint8)[:] = robot.bodies.view(np.uint8)
        bodies["in_scene"][own:] = True
        carriers = np.array([mount.carrier for mount in mounts], np.int64)
        poses = np.array([mount.T_carrier_frame for mount in mounts]).reshape(-1, 4, 4)
        fill_bodies(bodies[own:], solids, carriers, poses, len(robot.shapes))
        rows, checked = self._checked_shapes(robot)
        self.on_robot = rows >= 0  # of each shape
        sizes.require_at_most(int(self.on_robot[bodies["owner"]].sum()) * len(bodies), sizes.PAIRS, "pairs of shapes")
        self.layout = make_layout(self.skeleton.carriers, bodies, (robot.solids.pool, solids.pool), rows, checked)

    @property
    def robot(self) -> Robot:
        """The description."""
        return self.kinematics.robot

    @property
    def joint_names(self) -> tuple[str, ...]:
        """The planned joints."""
        return self.kinematics.joint_names

    @property
    def limits(self) -> Limits:
        """Of the planned joints."""
        return self.kinematics.limits

    def holding(self, values: Mapping[str, float]) -> "World":
        """Return the same robot and scene, with joints outside the group at `values`."""
        return World(self._bare.holding(values), self._robot, self.scene)

    def frame(self, name: str, q: ArrayLike) -> FrameStates:
        """As in `Kinematics`, and also for obstacles and markers."""
        return self.kinematics.frame(name, q)

    def transform(self, name: str, q: ArrayLike) -> Array:
        """As in `Kinematics`, and also for obstacles and markers."""
        return self.kinematics.transform(name, q)

    def jacobian_derivatives(self, name: str, q: ArrayLike) -> Array:
        """As in `Kinematics`, and also for obstacles and markers."""
        return self.kinematics.jacobian_derivatives(name, q)

    def center_of_mass(self, q: ArrayLike) -> tuple[Array, Array]:
        """As in `Kinematics`."""
        return self.kinematics.center_of_mass(q)

    def inverse_dynamics(self, q: ArrayLike, velocity: ArrayLike, acceleration: ArrayLike) -> tuple[Array, Array]:
        """As in `Kinematics`."""
        return self.kinematics.inverse_dynamics(q, velocity, acceleration)

    def _mount_scene(self) -> None:
        links = self.skeleton.mounts
        self.skeleton.mounts = dict(links)
        items = [(o.name, o.link, o.pose, links) for o in self.scene.obstacles]
        items += [(m.name, m.parent, m.pose, self.skeleton.mounts) for m in self.scene.markers]
        for name, parent, pose, parents in items:
            if name in links:
                raise InvalidInput(f"'{name}' is the name of a link, so the scene cannot use it")
            if parent is None:
                self.skeleton.mounts[name] = Mount(0, pose.matrix)
            elif parent in parents:
                self.skeleton.mounts[name] = Mount(
                    parents[parent].carrier, parents[parent].T_carrier_frame @ pose.matrix
                )
            else:
                raise InvalidInput(f"'{name}' is fixed to an {unknown('frame', parent, parents)}")

    def _checked_shapes(self, robot: RobotBodies) -> tuple[IntArray, NDArray[np.bool_]]:
        """Return the row of each shape that is on the robot, and in that row the shapes that it must not touch."""
        own, allowed = len(robot.shapes), list(self.scene.allowed)
        rows, count = np.full(len(self._names), -1), own
        rows[:own] = np.arange(own)
        for index, obstacle in enumerate(self.scene.obstacles):
            if obstacle.link is not None:
                rows[own + index], count = count, count + 1
                allowed += [(obstacle.name, other) for other in (obstacle.name, obstacle.link, *obstacle.touch_links)]
        sizes.require_at_most(count * len(rows), sizes.PAIRS, "pairs of shapes")
        checked = np.ones((count, len(rows)), bool)
        checked[:own, :own] = robot.checked
        shapes_of: dict[str, list[int]] = {}
        for index, name in enumerate(self._names if allowed else ()):
            shapes_of.setdefault(name, []).append(index)
        for pair in allowed:
            for name, other in (pair, pair[::-1]):
                if name not in self.skeleton.mounts:
                    raise InvalidInput(
                        f"'{other}' may touch an {unknown('link or obstacle', name, self.skeleton.mounts)}"
                    )
                for row in rows[shapes_of.get(name, [])]:
                    if row >= 0:
                        checked[row, shapes_of.get(other, [])] = False
        return rows, checked

    def between(self, first: str, second: str) -> Layout:
        """Return a layout with only the pairs of these two links or obstacles, even if they may touch."""
        for name in (first, second):
            if name not in self._names:
                raise InvalidInput(unknown("link or obstacle with a shape", name, set(self._names)))
        layout, names = self.layout, np.array(self._names, dtype=object)
        rows = np.where(names == first, 0, -1)
        return make_layout(
            self.skeleton.carriers,
            layout.bodies,
            (layout.robot, layout.scene),
            rows,
            (names == second)[None] & (rows < 0),
        )

    def pair_names(self, index: int) -> Contact:
        pair, owners = self.layout.pairs[index], self.layout.bodies["owner"]
        return Contact(self._names[owners[pair["a"]]], self._names[owners[pair["b"]]])

    def near(self, q: Array, reach: float, tolerance: float, *, fixed_too: bool = False) -> NearPairs:
        """Return the pairs within `reach` at each row of `q`."""
        path = self.skeleton.batch(q)
        query = Query(-np.inf, float(reach), float(tolerance), 1e-7, False)
        return near_pairs(self.layout, query, path, np.arange(len(path)), _ONE, fixed_too)

    def _placed(self, body: int) -> exact.Placed:
        record, T_world_carrier, T_carrier_shape = self.layout.bodies[body], np.eye(4), np.eye(4)
        T_world_carrier[:3], T_carrier_shape[:3] = self.layout.poses[0, record["carrier"]].T, record["pose"].T
        return exact.Placed(self._shapes[record["owner"]], T_world_carrier @ T_carrier_shape)

    def robot_shapes(self, q: Array) -> list[tuple[str, exact.Placed]]:
        """Return each shape that is part of the robot or held by it, with its link's or object's name."""
        place_carriers(self.skeleton.carriers, self.skeleton.batch(q)[0], self.layout.poses[0])
        owners, bodies = np.unique(self.layout.bodies["owner"], return_index=True)
        return [
            (self._names[owner], self._placed(body))
            for owner, body in zip(owners, bodies, strict=True)
            if self.on_robot[owner]
        ]

    def _fcl_collides(self, index: int) -> bool:
        """Ask FCL about a pair at the poses of the last query."""
        layout = self.layout
        a, b = self._placed(layout.pairs[index]["a"]), self._placed(layout.pairs[index]["b"])
        near = np.zeros(3)
        if isinstance(a.shape, PointCloud) or isinstance(b.shape, PointCloud):
            pair_distance(layout, index, Query(0.0, np.inf, 0.0, 1e-4, False))
            near = b.pose[:3, :3] @ (layout.witness[:, WEIGHT] @ layout.witness[:, POINT : POINT + 3]) + b.pose[:3, 3]
        return exact.collide(a, b, near)

    def fcl_objects_to(self, index: int, q: Array) -> bool:
        """Return whether FCL finds a pair in contact at `q`."""
        place_carriers(self.skeleton.carriers, q, self.layout.poses[0])
        return self._fcl_collides(index)

    def touches(self, index: int) -> bool:
        """Decide a pair at the poses of the last query. It is free only if the exact leaves and FCL both say so.

        The leaves go first, which keeps degenerate overlaps away from FCL.
        """
        layout = self.layout
        if pair_distance(layout, index, Query(TOUCHING, 2 * TOUCHING, 0.0, 0.1 * TOUCHING, False))[0] <= TOUCHING:
            return True
        return self._fcl_collides(index) or self._nested(index)

    def _nested(self, index: int) -> bool:
        a, b = self._placed(self.layout.pairs[index]["a"]), self._placed(self.layout.pairs[index]["b"])
        return exact.lies_inside(a, b) or exact.lies_inside(b, a)

    def unproven(self, q: Array) -> list[int]:
        """Return the pairs whose outermost hulls touch at `q`, the deepest first."""
        near = self.near(q, 2 * TOUCHING, np.inf, fixed_too=True)
        return list(near.pairs[near.distances.argsort()].tolist())

    def contact(self, q: Array) -> Contact | None:
        """Return a pair that touches at one configuration, on the true shapes, or None if it is free."""
        for index in self.unproven(q):
            if self.touches(index):
                return self.pair_names(index)
        return self._enclosed()

    def _enclosed(self) -> Contact | None:
        """Look for a body inside an obstacle that was cut into parts, whose hulls leave its middle empty."""
        layout, solids = self.layout, solids_of(self.scene)
        if len(solids.owners) == len(self.scene.obstacles):
            return None
        owners, parts = layout.bodies["owner"], np.bincount(layout.bodies["owner"])
        a, b = owners[layout.pairs["a"]], owners[layout.pairs["b"]]
        for index in np.unique(a * len(parts) + b, return_index=True)[1]:
            if max(parts[a[index]], parts[b[index]]) > 1 and self._nested(index):
                return self.pair_names(index)
        return None
