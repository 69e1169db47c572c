"""What to draw for a request and its result, and how much of that still holds once the scene has changed."""

import contextlib
import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from komo_ros.collision.distance import DistanceRequest, pair_distance
from komo_ros.collision.geometry.bvh_cache import never_cancelled
from komo_ros.collision.geometry.convex import POINT, WEIGHT
from komo_ros.collision.model import make_data
from komo_ros.collision.scene import Scene
from komo_ros.collision.world import CollisionWorld
from komo_ros.common.arrays import Array
from komo_ros.common.errors import KomoError, Status
from komo_ros.description.shapes import Capsule, PointCloud, Pose, Sphere
from komo_ros.kinematics.tree import forward_kinematics
from komo_ros.planning.base.context import GroupModels, RequestClock, split_values
from komo_ros.planning.base.request import Attach, Detach, Goal, Move, PoseGoal, Request, Result
from komo_ros.planning.planner import Planner
from komo_ros.planning.sequences.resolve import ResolvedSequence, StepFailed
from komo_ros.supervisor.path_check import accepted_contacts, first_block
from komo_ros.trajectory.trajectory import Trajectory
from komo_ros.view.items import (
    GREY,
    HELD,
    PATH,
    PLAN,
    PREVIEW_INSET,
    RED,
    ROBOT,
    Color,
    Item,
    Label,
    Polyline,
    Solid,
    faded,
    ghost,
    obstacle_solids,
    robot_solids,
    tool_frames,
)
from komo_ros.view.tuning import TUNING

_NEAR = 0.02  # metres beyond the required clearance, within which a pair has a point of contact
_SPOT, _RAY, _RAY_WIDTH = Sphere(0.02), 0.13, 0.005
_AXES: tuple[Color, ...] = ((0.9, 0.2, 0.2, 1.0), (0.1, 0.75, 0.1, 1.0), (0.1, 0.2, 0.9, 1.0))
_LENGTH, _THIN = 0.1, 0.002  # metres
_MOST_POSES = 24
_GHOSTS, _PART_GHOSTS = 4, 8  # after the start, where the robot itself stands
_ON_THE_WAY, AT_THE_GOAL, _PREVIEW = 0.06, 0.2, 0.28  # opacities
_FEWEST_POINTS, _MOST_POINTS = 60, 2000

_AHEAD = np.linspace(0.0, 0.1, 21)  # seconds after the last instant that is known to be free


class MeasuredContact(NamedTuple):
    """Two links or obstacles at a configuration, with their signed distance and the position (3,) where they meet."""

    world: CollisionWorld
    q: Array
    pair: tuple[str, str]
    gap: float
    position: Array


def measure_contact(world: CollisionWorld, q: Array, pair: tuple[str, str]) -> MeasuredContact:
    """Measure a pair. The position is on the second's surface, where the first is nearest to it or deepest in it."""
    data, query = make_data(world.pair_model(*pair)), DistanceRequest(-np.inf, 1e3, 0.0, 1e-5, False, 0.0)
    forward_kinematics(data.bodies, world.kinematic_tree.batch(q)[0], data.poses[0])
    index = min(range(len(data.pairs)), key=lambda index: pair_distance(data, index, query)[0])
    gap, nearest = float(pair_distance(data, index, query)[0]), data.pairs[index]
    T_root_a, T_root_b = (
        data.poses[0, geometry["body"]].T @ np.vstack([geometry["pose"].T, (0.0, 0.0, 0.0, 1.0)])  # (3, 4)
        for geometry in (data.geometries[nearest[side]] for side in "ab")
    )
    # The witness lies on the core of a rounded shape.
    solids = robot_solids(world, q, "", RED) + obstacle_solids(o for o in world.scene.obstacles if o.name in pair)
    named = [solid for solid in solids if solid.name in pair and solid.link is None]
    shape = min(named, key=lambda s: (round(np.abs(s.pose[:3] - T_root_a).max(), 6), s.name != pair[0])).shape
    rounding = shape.radius if isinstance(shape, Sphere | Capsule | PointCloud) else 0.0
    point = (
        data.witness[:, WEIGHT] @ data.witness[:, POINT : POINT + 3] - (rounding + gap) * data.hints["normal"][index]
    )
    return MeasuredContact(world, q, pair, gap, T_root_b @ np.r_[point, 1.0])


def contact_items(found: MeasuredContact, color: Color, clearance: float) -> list[Item]:
    """Return a faint robot with the link at fault in see-through red, and a red star at the point of contact."""
    solids = ghost(found.world, found.q, "contact", faded(color, 0.2), found.pair)
    items: list[Item] = [s._replace(color=faded(RED, 0.45)) if s.name in found.pair else s for s in solids]
    if found.gap <= clearance + _NEAR:  # in a sequence's later step, a part may be elsewhere than it is drawn
        items.append(Solid("contact_place", " and ".join(found.pair), _SPOT, Pose(found.position.tolist()).matrix, RED))
        items += [
            Polyline("contact_place", found.position + np.array([-ray, ray]), RED, _RAY_WIDTH)
            for ray in _RAY * np.eye(3)
        ]
    return items


def axes(T_root_frame: Array) -> list[Polyline]:
    """Return a frame's axes in red, green and blue."""
    origin = T_root_frame[:3, 3]
    tips = origin + _LENGTH * T_root_frame[:3, :3].T
    return [Polyline("target", np.array([origin, tip]), color) for tip, color in zip(tips, _AXES, strict=True)]


def _faint_axes(group: str, T_root_frame: Array) -> Polyline:
    """Return short grey axes in one stroke. The z axis points back, to where a hand would come from."""
    origin = T_root_frame[:3, 3]
    x, y, z = origin + _LENGTH * np.array([[0.3], [0.3], [-1.0]]) * T_root_frame[:3, :3].T
    return Polyline(group, np.array([x, origin, y, origin, z]), GREY, _THIN)


def target_lines(world: CollisionWorld, start: Array, goal: PoseGoal, chosen: int | None) -> list[Polyline]:
    """Return bold axes for the pose that was chosen, or else for the first few, and faint ones for the rest."""
    T_root_base = world.transform(goal.relative_to, start) if goal.relative_to else np.eye(4)
    offered = goal.any_of[:_MOST_POSES] or [goal.pose]
    bold = offered if chosen is None else [goal.any_of[chosen]]
    lines = [line for pose in bold for line in axes(T_root_base @ pose.matrix)]
    lines += [_faint_axes("not_chosen", T_root_base @ pose.matrix) for pose in offered if pose not in bold]
    if goal.cartesian or goal.through:
        corners = [T_root_base @ pose.matrix for pose in (*goal.through, bold[0])]
        points = np.array([world.transform(goal.frame, start), *corners])[:, :3, 3]
        lines.append(Polyline("waypoints", points, GREY, _THIN))
        lines += [_faint_axes("waypoints", T) for T in corners[: -1 : -(-len(corners) // _MOST_POSES)]]
    return lines


def tool_of(world: CollisionWorld, goal: Goal | None, chosen: str = "") -> str:
    """Return the frame whose path is drawn: that of a pose goal, or else the `chosen` one, or else the last."""
    return goal.frame if isinstance(goal, PoseGoal) else chosen or tool_frames(world.kinematics)[-1]


def tool_path(world: CollisionWorld, tool: str, trajectory: Trajectory, color: Color) -> Polyline:
    """Return the line that a frame draws."""
    count = min(max(2 * len(trajectory.times), _FEWEST_POINTS), _MOST_POINTS)
    states = trajectory.sample(trajectory.times[0] + np.linspace(0, trajectory.duration, count))
    return Polyline("tool_path", world.frame(tool, states).position, color)


def setting_of(planner: Planner, request: Request) -> tuple[CollisionWorld, Array]:
    """Return a request's world, and its start in it. Defaults stand in for a start or a scene that cannot be used."""
    limits = planner.kinematics.limits
    start, locked = np.clip(0.0, limits.lower, limits.upper), dict[str, float]()
    with contextlib.suppress(KomoError):
        start, locked = split_values(planner.kinematics, request.start, "the start")
    with contextlib.suppress(KomoError):
        return planner.world(request.scene, locked), start
    return planner.world(), start


class TimedMotion(NamedTuple):
    """One motion. `world` has its group's joints."""

    world: CollisionWorld
    goal: Goal | None
    result: Result
    trajectory: Trajectory
    begins: float = 0.0  # seconds

    def times(self, count: int) -> Array:
        """Return instants from its start to its end, on its own clock."""
        return np.linspace(0, self.trajectory.duration, count)

    def states(self, count: int) -> Array:
        """Return the configurations at those instants."""
        return self.trajectory.sample(self.trajectory.times[0] + self.times(count))


class DisplayedResult:
    """A request with its result. Of a bad request, as much is drawn as can be."""

    def __init__(self, planner: Planner, request: Request, result: Result, tool: str = "") -> None:
        self.planner, self.request, self.result, self._tool = planner, request, result, tool

    @functools.cached_property
    def setting(self) -> tuple[CollisionWorld, Array]:
        """The world, and the start in it."""
        return setting_of(self.planner, self.request)

    @functools.cached_property
    def segments(self) -> list[TimedMotion]:
        """The motions on one clock, each in its own world: one for each goal of a sequence, none after a failure."""
        planner, request, result = self.planner, self.request, self.result
        if result.trajectory is not None:
            return [TimedMotion(self.setting[0], request.goal, result, result.trajectory)]
        if not result.segments:
            return []
        groups = GroupModels(planner.kinematics, planner.skipped_pairs)
        sequence = ResolvedSequence(groups, request, result.parameters, RequestClock())
        start, clock, segments = sequence.first, 0.0, []
        for item, part in zip(sequence.items, result.segments, strict=True):
            if (trajectory := part.trajectory) is not None:
                locked = split_values(item.group.kinematics, start.state, "the start")[1]
                world = item.group.world(item.scene_from(start), locked, never_cancelled)
                segments.append(TimedMotion(world, item.goal, part, trajectory, clock))
                start, clock = sequence.after(item, start, trajectory.positions[-1]), clock + trajectory.duration
        return segments

    @property
    def duration(self) -> float:
        """Of all motions, in seconds."""
        return sum(segment.trajectory.duration for segment in self.segments)

    @functools.cached_property
    def parts(self) -> set[str]:
        """The objects that a planned sequence picks up or puts down."""
        return {step.object for step in self.request.sequence if isinstance(step, Attach | Detach) and self.segments}

    @functools.cached_property
    def contact(self) -> MeasuredContact | None:
        """The contact that a failure names."""
        world, result = self.setting[0], self.result
        if result.contact is not None and result.state is not None and tuple(result.state) == world.joint_names:
            with contextlib.suppress(KomoError):
                return measure_contact(world, np.array(list(result.state.values())), result.contact)
        return None

    def _arm_segments(self) -> list[TimedMotion]:
        """Return the motions of the planned group, and those of others to a pose."""
        names = self.planner.joint_names
        return [each for each in self.segments if each.world.joint_names == names or isinstance(each.goal, PoseGoal)]

    def obstacles(self) -> list[Solid]:
        """Return what stands still throughout."""
        still = [o for o in self.setting[0].scene.obstacles if o.name not in self.parts and o.link is None]
        return obstacle_solids(still, self.result.contact or ())

    def moving(self, time: float) -> list[Solid]:
        """Return the robot and the parts that it handles at an instant, always in the same order."""
        world, q = self.setting
        if self.segments:
            now = next((each for each in self.segments[::-1] if each.begins <= time), self.segments[0])
            world, q = now.world, now.trajectory.sample(now.trajectory.times[0] + time - now.begins)
        solids = [solid for solid in robot_solids(world, q, "preview", ROBOT) if solid.name not in self.parts]
        parts = [obstacle for obstacle in world.scene.obstacles if obstacle.name in self.parts]
        return solids + [Solid("preview", o.name, o.shape, world.transform(o.name, q), HELD) for o in parts]

    @functools.cached_property
    def _movers(self) -> set[str]:
        return self.parts | {
            solid.name for each in self.segments for solid in ghost(each.world, each.trajectory.positions[0], "", PLAN)
        }

    def preview(self, time: float, color: Color = PLAN) -> list[Solid]:
        """Return what moves, fainter and smaller than the measured robot, beside which it is shown."""
        return [
            solid._replace(color=faded(HELD if solid.color == HELD else color, _PREVIEW), inset=PREVIEW_INSET)
            for solid in self.moving(time)
            if solid.name in self._movers
        ]

    def lines(self, color: Color = PATH) -> list[Polyline]:
        """Return each target's axes and the tool's paths."""
        lines = []
        for world, goal, result, trajectory, _ in self._arm_segments():
            lines.append(tool_path(world, tool := tool_of(world, goal, self._tool), trajectory, color))
            if isinstance(goal, PoseGoal):
                lines += target_lines(world, trajectory.positions[0], goal, result.chosen)
            else:
                lines += axes(world.transform(tool, trajectory.positions[-1]))
        step = self.request.goal if self.result.step is None else self.request.sequence[self.result.step]
        # A later step's pose may be given in a frame that has moved by then.
        if not self.segments and isinstance(step, PoseGoal) and not (self.result.step and step.relative_to):
            with contextlib.suppress(KomoError):
                lines += target_lines(*self.setting, step, None)
        return lines

    def robots(self, color: Color = PLAN) -> list[Item]:
        """Return see-through robots along the plan, or the robot where it is blocked, with the contact marked.

        Of a sequence, they stand at the goals, and a part that is carried is shown all along its way.
        """
        if self.contact is not None:
            return contact_items(self.contact, color, self.result.parameters.required_clearance)
        items, count = list[Item](), _PART_GHOSTS if self.request.sequence else _GHOSTS
        for segment in self._arm_segments():
            *between, last = segment.states(count + 1)[1:]
            for q in between:
                solids = ghost(segment.world, q, "plan", faded(color, AT_THE_GOAL if self.parts else _ON_THE_WAY))
                items += [solid for solid in solids if solid.name in self.parts or not self.request.sequence]
            items += ghost(segment.world, last, "plan", faded(color, AT_THE_GOAL))
        return items


class ResultPicture(NamedTuple):
    """What is shown of a result: `items`, the pair that is in contact, and whether its motion is valid."""

    items: list[Item]
    touching: tuple[str, ...] = ()
    valid: bool = False


GONE = ResultPicture([])  # of a result that says nothing about the present scene


def _assumptions(displayed: DisplayedResult, scene: Scene) -> list[object]:
    """Return what a result takes for granted: what the robot holds or will hold, and what its goals refer to."""
    steps = [step.goal if isinstance(step, Move) else step for step in displayed.request.sequence]
    goals = [goal for goal in (displayed.request.goal, *steps) if isinstance(goal, PoseGoal)]
    names = displayed.parts | {name for goal in goals for name in (goal.frame, goal.relative_to)}
    markers = []
    for marker in scene.markers[::-1]:  # each follows its parent
        if marker.name in names:
            markers.append(marker)
            names.add(marker.parent)
    return [*markers, *(o for o in scene.obstacles if o.link is not None or o.name in names)]


def _solid_part(scene: Scene) -> list[object]:
    return [*(o for o in scene.obstacles if not isinstance(o.shape, PointCloud)), *scene.allowed]


def _reason(displayed: DisplayedResult) -> str:
    """Return why a request failed. The message of a collision at either end is too long for a picture."""
    result, contact = displayed.result, displayed.contact
    end = {Status.START_IN_COLLISION: "start", Status.GOAL_IN_COLLISION: "goal"}.get(result.status)
    if end is None or contact is None or result.step is not None:
        return result.message
    how = "touches" if contact.gap <= TUNING.same_gap else "is too near to"
    return f"the {end} is in collision: '{contact.pair[0]}' {how} '{contact.pair[1]}'"


class RevalidatedResult:
    """A result, judged anew in each scene. `color` is that of its ghosts, and `path_color` that of a valid path."""

    def __init__(self, displayed: DisplayedResult, color: Color = PLAN, path_color: Color = PATH) -> None:
        self.displayed, self._color, self._path_color = displayed, color, path_color
        self._last: tuple[Scene, ResultPicture] | None = None

    def within(self, scene: Scene) -> ResultPicture:
        """Return what is true of the result in a scene. As long as all of it is, that is the same object."""
        if (last := self._last) is None or last[0] is not scene:
            try:
                picture = self._as_planned if scene is self.displayed.request.scene else self._judged(scene)
            except (KomoError, StepFailed):  # something that it names is gone
                picture = GONE
            self._last = last = scene, picture
        return last[1]

    @functools.cached_property
    def _as_planned(self) -> ResultPicture:
        displayed, result = self.displayed, self.displayed.result
        if result.success:
            return ResultPicture([*displayed.robots(self._color), *displayed.lines(self._path_color)], (), True)
        return self._refused(displayed)

    def _refused(self, displayed: DisplayedResult) -> ResultPicture:
        lines, world, start = displayed.lines(), *displayed.setting
        position = lines[0].points[0] if lines else world.transform(world.robot.links[-1].name, start)[:3, 3]
        if displayed.contact is not None:
            position = displayed.contact.position
        why = Label("reason", _reason(displayed), position, RED)
        return ResultPicture([*displayed.robots(self._color), *lines, why], displayed.result.contact or ())

    def _judged(self, scene: Scene) -> ResultPicture:
        old = self.displayed
        if _assumptions(old, scene) != _assumptions(old, old.request.scene):
            return GONE
        new = DisplayedResult(old.planner, replace(old.request, scene=scene), old.result)
        if old.result.success:
            blocked = (self._blocked(*both) for both in zip(old.segments, new.segments, strict=True))
            return next(filter(None, blocked), self._as_planned)
        if scene.link_padding != old.request.scene.link_padding:
            return GONE
        if old.contact is None:
            return self._as_planned if _solid_part(scene) == _solid_part(old.request.scene) else GONE
        allowed = {*old.contact.pair} in [{*pair} for pair in scene.allowed]
        if allowed or new.contact is None:
            return GONE
        if new.contact.gap > max(old.contact.gap, old.result.parameters.required_clearance) + TUNING.same_gap:
            return GONE
        return self._as_planned if np.allclose(new.contact.position, old.contact.position) else self._refused(new)

    def _blocked(self, planned: TimedMotion, now: TimedMotion) -> ResultPicture | None:
        """Judge a motion as an execution would."""
        trajectory, parameters = planned.trajectory, planned.result.parameters
        accepted = accepted_contacts(planned.world, parameters, trajectory)
        if (block := first_block(now.world, trajectory, float(trajectory.times[0]), never_cancelled, accepted)) is None:
            return None
        paths = [line for line in self.displayed.lines(RED) if line.group == "tool_path"]
        world, why = now.world.with_rules(accepted.rules), f"this plan is no longer valid: {block.why}"
        position = paths[0].points[-1] if paths else np.zeros(3)
        for q in trajectory.sample(block.s + _AHEAD):
            if pair := world.contact(q):
                found = measure_contact(now.world, q, pair)
                items = contact_items(found, self._color, parameters.required_clearance)
                return ResultPicture([*items, *paths, Label("reason", why, found.position, RED)], pair)
        return ResultPicture([*paths, Label("reason", why, position, RED)])
