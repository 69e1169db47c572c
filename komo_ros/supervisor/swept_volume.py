"""What a reserved motion may still sweep, as plain obstacles: for the servo, and for a new plan in mid-motion.

Each shape's way is cut into stretches, and each stretch gets a box that provably holds it. A shape that several
motions move, as a finger on a moving arm, gets a box for each combination of their stretches.
"""

import itertools
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from komo_ros.collision.product_ccd import ConcurrentPaths, joints_between, lever_of
from komo_ros.collision.scene import Obstacle, Scene, index_of
from komo_ros.common.arrays import Array, Records
from komo_ros.description.shapes import Box, Pose
from komo_ros.kinematics.tree import frame_states
from komo_ros.supervisor.reservations import Reservation, WholeRobot, alternatives
from komo_ros.supervisor.tuning import TUNING
from komo_ros.trajectory.trajectory import Trajectory

_SIGNS = np.array(list(itertools.product((-1, 1), repeat=3)))
_THIN = 1e-6  # metres


class Sweep(NamedTuple):
    """Obstacles that hold all that a motion may still sweep, and the pairs in which they may touch.

    Under one `number` they only ever get fewer. Unless it `is_running`, the motion waits for the servo to accept it.
    """

    number: int
    is_running: bool
    obstacles: tuple[Obstacle, ...]
    allowed_links: tuple[tuple[str, str], ...] = ()
    allowed_objects: tuple[tuple[str, str], ...] = ()  # which may have left the scene since


def with_sweeps(scene: Scene, sweeps: Iterable[Sweep]) -> Scene:
    """Return a scene with the obstacles of some sweeps."""
    obstacles, allowed, names = [*scene.obstacles], [*scene.allowed], index_of(scene).names
    for sweep in sweeps:
        obstacles += sweep.obstacles
        allowed += [*sweep.allowed_links, *(pair for pair in sweep.allowed_objects if pair[1] in names)]
    return replace(scene, obstacles=obstacles, allowed=allowed) if len(obstacles) > len(scene.obstacles) else scene


class _SweptBox(NamedTuple):
    obstacle: Obstacle
    may_touch: frozenset[str]  # links and objects
    until: Mapping[Reservation, float]  # it is needed until one of these motions has passed its time, or all have ended


def _stretches(paths: Sequence[tuple[Array, Array]]) -> Iterator[list[tuple[Array, float]]]:
    """Cut the paths of one shape, given their times and rates. Yield each stretch's sample times and chord error."""
    travels = [np.r_[0.0, np.cumsum(np.diff(times) * (rates[:, 0] + _THIN))] for times, rates in paths]
    counts = np.minimum(np.ceil([travel[-1] / TUNING.box_travel for travel in travels]), TUNING.most_boxes).astype(int)
    while counts.prod() > TUNING.most_boxes:
        counts[counts.argmax()] -= 1
    for (times, rates), travel, count in zip(paths, travels, counts, strict=True):
        ends = np.interp(np.linspace(0, travel[-1], count + 1), travel, times)
        samples = np.linspace(ends[:-1], ends[1:], TUNING.box_samples, axis=1)
        overlaps = (times[:-1] <= ends[1:, None]) & (times[1:] >= ends[:-1, None])
        errors = (overlaps * rates[:, 1]).max(axis=1) * (samples[:, 1] - samples[:, 0]) ** 2 / 8
        yield list(zip(samples, errors.tolist(), strict=True))


def _box(poses: Array, half: Array, margin: float) -> tuple[Box, Pose]:
    """Return a box around another at several poses (S, 4, 3), with the axes of the middle one."""
    axes = poses[len(poses) // 2, :3]
    corners = (poses[:, None, 3] + (_SIGNS * half) @ poses[:, :3]).reshape(-1, 3) @ axes.T
    low, high, T = corners.min(axis=0), corners.max(axis=0), np.eye(4)
    T[:3, :3], T[:3, 3] = axes.T, (low + high) / 2 @ axes
    return Box((high - low + 2 * margin + _THIN).tolist()), Pose.from_matrix(T)


class SweptBoxes:
    """The boxes of one reservation, while others run `beside` it, for the group that has the `joints`.

    No motion may carry that group. What the group itself carries gets boxes that its link holds.
    """

    def __init__(
        self,
        number: int,
        whole: WholeRobot,
        scene: Scene,
        state: Mapping[str, float],
        reservation: Reservation,
        beside: Sequence[Reservation],
        joints: Collection[str],
    ) -> None:
        self.number, self._reservation, self._joints, self._numbers = number, reservation, joints, itertools.count()
        self._boxes, self._sweep = list[_SweptBox](), Sweep(number, False, ())
        self._clearance = max(each.parameters.required_clearance for each in reservation.requests)
        self._allowed = [*map(frozenset, index_of(scene).allowed), *whole.skipped_pairs]
        self._links = whole.kinematics.kinematic_tree.placements
        held = Scene([replace(each, touch_links=()) for each in index_of(scene).held])
        for chosen in alternatives(each for each in beside if each.joints != reservation.joints):
            rests = {each: each.rest() for each in (reservation, *chosen)}
            paths = whole.paths(held, state, [*rests.values()])
            names = [name for name, _ in paths.world.robot_shapes(paths.state)]
            for geometry in paths.world.model.geometries[:, None]:
                if 0 in paths.movers(int(geometry["body"][0])):
                    self._boxes += self._boxes_of(paths, rests, geometry, names[geometry["owner"][0]])

    def _anchor(self, paths: ConcurrentPaths, body: int) -> str | None:
        """Return the nearest link above a body that is on one of the group's joints, if there is one."""
        bodies, names = paths.world.model.bodies, paths.world.joint_names
        while body and names[bodies["variable"][body]] not in self._joints:
            body = int(bodies["parent"][body])
        return next(name for name, each in self._links.items() if each.body == body) if body else None

    def _boxes_of(
        self, paths: ConcurrentPaths, rests: Mapping[Reservation, Trajectory], geometry: Records, name: str
    ) -> Iterator[_SweptBox]:
        world, body, reservations = paths.world, int(geometry["body"][0]), list(rests)
        link, movers = self._anchor(paths, body), sorted(paths.movers(body))
        anchor = self._links[link].body if link else 0
        may_touch = {other for pair in self._allowed if name in pair for other in pair}
        if link:  # the gripper's own plan has seen to all that the group does not move against it
            frames = (*self._links, *(each.name for each in world.scene.obstacles))
            bodies = {each: world.kinematic_tree.placements[each].body for each in frames}
            may_touch |= {each for each in frames if joints_between(world, bodies[each], body).isdisjoint(self._joints)}
        margin = TUNING.riding_margin if link else max(TUNING.arm_margin, self._clearance + TUNING.riding_margin)
        rated = [(paths.paths[i].times, paths.rates(i, body, anchor, lever_of(geometry))) for i in movers]
        for cell in itertools.product(*_stretches(rated)):
            grid = np.array(list(itertools.product(*(times for times, _ in cell))))
            states = np.tile(paths.state, (len(grid), 1))
            for i, times in zip(movers, grid.T, strict=True):
                states[:, paths.columns[i]] = rests[reservations[i]].sample(times)
            poses = frame_states(world.model.bodies, body, geometry["box"][0].copy(), states)[0]
            if link:
                T_root_link = world.transform(link, states[0])
                poses[:, 3] -= T_root_link[:3, 3]
                poses = poses @ T_root_link[:3, :3]
            box, pose = _box(poses, geometry["half"][0], margin + sum(error for _, error in cell))
            label = f"the way of {name}, {self.number}.{next(self._numbers)}"
            until = {reservations[i]: float(time) for i, time in zip(movers, grid[-1], strict=True)}
            yield _SweptBox(Obstacle(label, box, pose, link), frozenset(may_touch), until)

    def sweep(self, reserved: Collection[Reservation]) -> Sweep:
        """Return the boxes that are still needed. It is the same object for as long as nothing changes."""
        self._boxes = boxes = [
            box
            for box in self._boxes
            if any(each in reserved for each in box.until)
            and all(each.passed <= time or time >= each.trajectory.times[-1] for each, time in box.until.items())
        ]
        is_running = self._reservation.is_running
        if (len(boxes), is_running) != (len(self._sweep.obstacles), self._sweep.is_running):
            pairs = [(box.obstacle.name, other) for box in boxes for other in sorted(box.may_touch)]
            allowed = [tuple(pair for pair in pairs if (pair[1] in self._links) == kind) for kind in (True, False)]
            self._sweep = Sweep(self.number, is_running, tuple(box.obstacle for box in boxes), *allowed)
        return self._sweep
