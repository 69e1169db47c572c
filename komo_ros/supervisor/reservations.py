"""What a motion may still sweep, and whether another may run beside it, whatever the paces of the two.

The validator has proven each motion while all other joints stand still. That covers every pair of shapes that only one
motion moves. The pairs that several move are proven here, for every combination of positions on their paths.
"""

import functools
import itertools
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from komo_ros.collision.geometry.bvh_cache import CancelCheck, never_cancelled
from komo_ros.collision.model import ContactRules
from komo_ros.collision.product_ccd import BezierPath, ConcurrentPaths, joints_between
from komo_ros.collision.scene import Obstacle, Scene, SceneFrames, index_of
from komo_ros.description.shapes import Sphere
from komo_ros.execution.commands import controlled_group
from komo_ros.execution.events import ExecutionSnapshot
from komo_ros.execution.progress import short_way
from komo_ros.kinematics.kinematics import Kinematics
from komo_ros.planning.base.context import GroupModels
from komo_ros.planning.base.request import PoseGoal, Request
from komo_ros.planning.planner import Planner
from komo_ros.supervisor.request import ResolvedRequest
from komo_ros.supervisor.tuning import TUNING
from komo_ros.trajectory.trajectory import Trajectory, followed_by, pieces_of, start_of, sub_trajectory

_LEAD_IN = 0.1  # seconds; only its path counts, which is straight


def led_in(planner: Planner, trajectory: Trajectory, measured: Mapping[str, float]) -> Trajectory:
    """Return a trajectory that begins at time zero, after the way to its start from where the joints rest."""
    first, names = start_of(trajectory), trajectory.joint_names
    offset = np.array([measured.get(name, value) for name, value in zip(names, first.position, strict=True)])
    here = first.position + short_way(
        offset - first.position, controlled_group(planner.robot, planner.kinematics).wraps
    )
    rows = (np.array(ends) for ends in zip((here, 0 * here, 0 * here), first, strict=True))
    return followed_by(Trajectory(names, np.array([-_LEAD_IN, 0.0]), *rows), trajectory)


class Reservation:
    """The rest of a trajectory, on which its joints may be anywhere. `requests` are those of the motions in it.

    A new plan in mid-motion gets a reservation of its own, with the `replan_count` that it will run under. The old one
    stays as it is, since the controller may not take the new plan.
    """

    def __init__(
        self, owner: str, requests: Sequence[ResolvedRequest], trajectory: Trajectory, replan_count: int = 0
    ) -> None:
        self.owner, self.requests, self.trajectory, self.replan_count = owner, requests, trajectory, replan_count
        self.joints = trajectory.joint_names
        self.passed = float(trajectory.times[0])  # the joints never return to any time before this
        self.is_running = False  # whether it may have been sent
        self.snapshot: ExecutionSnapshot | None = None

    def follow(self, snapshot: ExecutionSnapshot, *, is_timed: bool = True) -> None:
        """Free what the execution has passed. A gripper that takes only the end position keeps all of its way."""
        self.snapshot = snapshot
        passed = snapshot.position.low - (0.0 if self.replan_count else snapshot.lead_in)
        if is_timed and snapshot.replan_count == self.replan_count and passed > 0:
            self.passed = max(self.passed, passed)

    def rest(self) -> Trajectory:
        """Return what has not been passed."""
        return sub_trajectory(self.trajectory, self.passed, self.trajectory.times[-1])

    def reading(self) -> dict[str, float]:
        """Return where the execution last measured the joints. Any other reading may be older than `passed`."""
        if (now := self.snapshot) is None:
            return {}
        return dict(
            zip(self.joints, (now.trajectory.sample(now.position.s) + now.position.error).tolist(), strict=True)
        )


class Conflict(NamedTuple):
    """Why a motion cannot run beside some others. It lasts at least until one of those has passed its time here."""

    times: Mapping[Reservation, float]
    pair: tuple[str, ...] = ()  # that may come too near, if that is the cause


def alternatives(reservations: Iterable[Reservation]) -> Iterable[tuple[Reservation, ...]]:
    """Return each way to choose one reservation for each group. A group that is being replanned has several."""
    by_group: dict[tuple[str, ...], list[Reservation]] = {}
    for reservation in reservations:
        by_group.setdefault(reservation.joints, []).append(reservation)
    return itertools.product(*by_group.values())


def merged(scenes: Sequence[Scene]) -> Scene:
    """Return a scene with the obstacles of all, which allows only the pairs that all allow."""
    first, *others = {id(scene): scene for scene in scenes}.values()
    if not others:
        return first
    obstacles, names, padding = (
        {id(each): each for each in first.obstacles},
        {*index_of(first).names},
        dict[str, float](),
    )
    allowed = set.intersection(*({frozenset(pair) for pair in scene.allowed} for scene in scenes))
    added = {id(each): each for scene in others for each in scene.obstacles if id(each) not in obstacles}
    for key, obstacle in added.items():
        name = obstacle.name
        while name in names:  # one request may hold what lies still for the other
            name += "'"
        names.add(name)
        obstacles[key] = replace(obstacle, name=name)
    for link, metres in itertools.chain(*(scene.link_padding.items() for scene in scenes)):
        padding[link] = max(padding.get(link, 0.0), metres)
    kept = [pair for pair in first.allowed if frozenset(pair) in allowed]
    return Scene([*obstacles.values()], first.markers, kept, link_padding=padding)


def constrains_the_way(request: Request) -> bool:
    """Return whether a request asks for more than where its motion ends."""
    goal = request.goal
    if not isinstance(goal, PoseGoal):
        return bool(request.tasks)
    ends = ("align_axes", "relative_to", "any_of", "posture", "scores")
    return bool(request.tasks) or goal != PoseGoal(
        goal.frame, goal.pose, **{name: getattr(goal, name) for name in ends}
    )


class WholeRobot:
    """The robot as a function of all its joints, in which the motions of several groups are compared."""

    def __init__(self, planner: Planner) -> None:
        self.kinematics, self.skipped_pairs = Kinematics(planner.robot), planner.skipped_pairs
        self._model = GroupModels(self.kinematics, planner.skipped_pairs).own

    def joints_moving(self, scene: Scene, first: str, second: str | None = None) -> frozenset[str]:
        """Return the joints that move a link, an object or a marker against another, or against the root."""
        frames = SceneFrames(self.kinematics.kinematic_tree.placements, scene)
        bodies = [frames[name].body if name is not None and name in frames else 0 for name in (first, second)]
        return joints_between(self.kinematics, *bodies)

    @functools.cached_property
    def _above(self) -> dict[str, frozenset[str]]:
        found = dict.fromkeys(self.kinematics.joint_names, frozenset[str]())
        for body, variable in enumerate(self.kinematics.kinematic_tree.bodies["variable"].tolist()):
            if variable >= 0:
                found[self.kinematics.joint_names[variable]] |= joints_between(self.kinematics, body)
        return found

    def carriers(self, joints: Collection[str]) -> frozenset[str]:
        """Return the other joints that carry some of these, as a rail does an arm, or an arm its gripper."""
        return frozenset[str]().union(*(self._above[name] for name in joints)).difference(joints)

    def paths(
        self,
        scene: Scene,
        state: Mapping[str, float],
        trajectories: Sequence[Trajectory],
        clearance: float = 0.0,
        check_cancel: CancelCheck = never_cancelled,
    ) -> ConcurrentPaths:
        """Return trajectories that run at once in a scene, with a required clearance. Other joints are at `state`."""
        world = self._model.world(scene, None, check_cancel).with_rules(ContactRules(required_clearance=clearance))
        unmeasured = np.clip(0.0, world.limits.lower, world.limits.upper)
        q = np.array([state.get(name, value) for name, value in zip(world.joint_names, unmeasured, strict=True)])
        paths = [BezierPath(each.joint_names, each.times, pieces_of(each)) for each in trajectories]
        return ConcurrentPaths(world, q, paths, clearance + TUNING.arm_margin)

    def is_disturbed(self, scene: Scene, one: Reservation, joints: Collection[str]) -> bool:
        """Return whether a motion's efforts or path constraints might not hold, if some other joints moved too."""
        carriers = self.carriers(one.joints)
        both = (carriers | {*one.joints}) & (self.carriers(joints) | {*joints})
        loads = [self.joints_moving(scene, each.name) for each in index_of(scene).held if each.mass]
        for resolved in one.requests:
            request, check = resolved.request, resolved.parameters.check_efforts
            if (check == "always" and both) or (check == "auto" and any(both & above for above in loads)):
                return True
            workpiece = request.goal.workpiece if isinstance(request.goal, PoseGoal) else None
            bases = carriers | self.joints_moving(scene, workpiece) if workpiece else carriers
            if not bases.isdisjoint(joints) and (constrains_the_way(request) or not resolved.may_replan):
                return True
        return False

    def collision(
        self,
        scene: Scene,
        state: Mapping[str, float],
        paths: Mapping[Reservation, Trajectory],
        check_cancel: CancelCheck,
        *,
        with_margins: bool = False,
    ) -> Conflict | None:
        """Return where the first path comes too near to something as the others run too, on any of these parts.

        A motion begins `with_margins`, so that no later check of the same paths and scene can fail.
        """
        clearance = max(each.parameters.required_clearance for reservation in paths for each in reservation.requests)
        concurrent = self.paths(scene, state, [*paths.values()], clearance, check_cancel)
        margin, arm_margin = (TUNING.riding_margin, TUNING.arm_margin) if with_margins else (0.0, 0.0)
        if (found := concurrent.conflict(margin, max(arm_margin, clearance + margin), check_cancel)) is None:
            return None
        movers = self.joints_moving(scene, *found.pair)
        times = {each: time for each, time in zip(paths, found.times, strict=True) if movers.intersection(each.joints)}
        return Conflict(times, found.pair)

    def conflict(
        self,
        scene: Scene,
        state: Mapping[str, float],
        new: Reservation,
        others: Sequence[Reservation],
        check_cancel: CancelCheck,
    ) -> Conflict | None:
        """Return why a motion may not begin beside the others, or None if it is proven that it may."""
        for other in others:
            if self.is_disturbed(scene, new, other.joints) or self.is_disturbed(scene, other, new.joints):
                return Conflict({other: np.inf})
        for chosen in alternatives(others) if others else ():
            passed, paths = {each: each.passed for each in chosen}, {each: each.rest() for each in (new, *chosen)}
            if found := self.collision(scene, state, paths, check_cancel, with_margins=True):
                return found._replace(
                    times={each: max(found.times[each], passed[each]) for each in chosen if each in found.times}
                )
        return None


def warm_up(planner: Planner) -> None:
    """Compile the proof, if the robot has two joints that could move apart from each other."""
    whole = WholeRobot(planner)
    bodies = whole.kinematics.kinematic_tree.placements
    moved = {name: joints_between(whole.kinematics, each.body) for name, each in bodies.items()}
    for (first, above), (second, others) in itertools.product(moved.items(), repeat=2):
        if len(joints := sorted(above ^ others)) > 1:
            still = np.zeros((3, 2, 1))
            scene = Scene([Obstacle(f"{link}, for a warm-up", Sphere(1e-3), link=link) for link in (first, second)])
            paths = [Trajectory((name,), np.array([0.0, 1.0]), *still) for name in joints[:2]]
            whole.paths(scene, {}, paths).conflict(0.0, 0.0, never_cancelled)
            return
