"""What to draw for a request and its result."""

import contextlib
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from komo_ros.collision.geometry.bvh_cache import never_cancelled
from komo_ros.collision.scene import Obstacle
from komo_ros.collision.world import CollisionWorld
from komo_ros.common.arrays import Array
from komo_ros.common.errors import InvalidInput, KomoError
from komo_ros.description.shapes import PointCloud
from komo_ros.planning.base.context import GroupModels, RequestClock, split_values
from komo_ros.planning.base.request import Attach, Detach, Goal, Move, PoseGoal, Request, Result, Step, Wait
from komo_ros.planning.goals.path_tasks import arc_of
from komo_ros.planning.planner import Planner
from komo_ros.planning.sequences.resolve import ResolvedSequence, SequenceItem, SequenceState, StepFailed, with_objects
from komo_ros.tasks.frame_maps import relative_states
from komo_ros.trajectory.trajectory import Trajectory
from komo_ros.view.failure import MeasuredContact, contact_items, joint_items, measure_contact
from komo_ros.view.items import (
    GREY,
    HELD,
    PATH,
    PLAN,
    PREVIEW_INSET,
    ROBOT,
    Color,
    Item,
    Polyline,
    Solid,
    faded,
    ghost,
    obstacle_solids,
    robot_solids,
    tool_frames,
)
from komo_ros.view.tuning import TUNING

_ARC_POINTS = 65
_AXES: tuple[Color, ...] = ((0.9, 0.2, 0.2, 1.0), (0.1, 0.75, 0.1, 1.0), (0.1, 0.2, 0.9, 1.0))
_LENGTH, _THIN, _DOT = 0.1, 0.002, 0.004  # metres
_MOST_POSES = 24
_GHOSTS, _PART_GHOSTS = 4, 8  # after the start, where the robot itself stands
_ON_THE_WAY, AT_THE_GOAL, _PREVIEW = 0.06, 0.2, 0.28  # opacities
_FEWEST_POINTS, _MOST_POINTS = 60, 2000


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
    """Return bold axes for the pose that was chosen, or else for the first few, and faint ones for the rest.

    Poses in a workpiece are drawn on it, as it stands at the start.
    """
    base = goal.workpiece or goal.relative_to
    T_root_base = world.transform(base, start) if base else np.eye(4)
    offered = goal.any_of[:_MOST_POSES] or [goal.pose]
    bold = offered if chosen is None else [goal.any_of[chosen]]
    lines = [line for pose in bold for line in axes(T_root_base @ pose.matrix)]
    lines += [_faint_axes("not_chosen", T_root_base @ pose.matrix) for pose in offered if pose not in bold]
    if goal.cartesian or goal.through:
        corners = [T_root_base @ pose.matrix for pose in (*goal.through, bold[0])]
        points = np.array([world.transform(goal.frame, start), *corners])[:, :3, 3]
        with contextlib.suppress(InvalidInput):  # the picture of that failure shows the chord
            if (arc := arc_of(goal, T_root_base, points[0])) is not None:
                points = np.vstack([points[:-2], arc.at(np.linspace(0, 1, _ARC_POINTS))])
        lines.append(Polyline("waypoints", points, GREY, _THIN))
        lines += [_faint_axes("waypoints", T) for T in corners[: -1 : -(-len(corners) // _MOST_POSES)]]
    return lines


def tool_of(world: CollisionWorld, goal: Goal | None, chosen: str = "") -> str:
    """Return the frame whose path is drawn: that of a pose goal, or else the `chosen` one, or else the last."""
    return goal.frame if isinstance(goal, PoseGoal) else chosen or tool_frames(world.kinematics)[-1]


def workpiece_of(goal: Goal | None) -> str | None:
    """Return the frame that a goal's path is drawn on, if that is not the root."""
    return goal.workpiece if isinstance(goal, PoseGoal) else None


def goal_of(step: Step) -> Step:
    """Return a step without the settings of a `Move`."""
    return step.goal if isinstance(step, Move) else step


def _tool_points(world: CollisionWorld, tool: str, trajectory: Trajectory, workpiece: str | None) -> Array:
    count = min(max(2 * len(trajectory.times), _FEWEST_POINTS), _MOST_POINTS)
    states = trajectory.sample(trajectory.times[0] + np.linspace(0, trajectory.duration, count))
    return relative_states(world, tool, workpiece, states).position


def tool_path(
    world: CollisionWorld, tool: str, trajectory: Trajectory, color: Color, workpiece: str | None, point: int = 0
) -> Polyline:
    """Return the line that a frame draws in the room, or on a workpiece as that stands at a `point` of the motion."""
    T = world.transform(workpiece, trajectory.positions[point]) if workpiece else np.eye(4)
    return Polyline("tool_path", _tool_points(world, tool, trajectory, workpiece) @ T[:3, :3].T + T[:3, 3], color)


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
    begins: float = 0.0  # seconds, with long waits cut short
    step: int | None = None  # of a sequence

    def times(self, count: int) -> Array:
        """Return instants from its start to its end, on its own clock."""
        return np.linspace(0, self.trajectory.duration, count)

    def states(self, count: int) -> Array:
        """Return the configurations at those instants."""
        return self.trajectory.sample(self.trajectory.times[0] + self.times(count))

    def state_at(self, times: Array | float) -> Array:
        """Return the configurations at instants of the clock that all motions share."""
        return self.trajectory.sample(self.trajectory.times[0] + times - self.begins)


class FailedMotion(NamedTuple):
    """The world and the start of the motion that has failed, and the objects that earlier steps have put elsewhere."""

    world: CollisionWorld
    start: Array
    moved: tuple[Obstacle, ...] = ()


def _setting_in(
    sequence: ResolvedSequence, item: SequenceItem | None, start: SequenceState
) -> tuple[CollisionWorld, Array]:
    """Return the world and the start of a sequence's motion, or with no `item` those of the robot at rest."""
    group = item.group if item else sequence.own
    q, locked = split_values(group.kinematics, start.state, "the start")
    scene = item.scene_from(start) if item else with_objects(start.scene, start.moved)
    return group.world(scene, locked, never_cancelled), q


def waiting(steps: Sequence[Step]) -> float:
    """Return the seconds for which some steps' waits are shown."""
    return sum(min(step.seconds, TUNING.longest_wait) for step in steps if isinstance(step, Wait))


class DisplayedResult:
    """A request with its result. Of a bad request, as much is drawn as can be."""

    def __init__(self, planner: Planner, request: Request, result: Result, tool: str = "") -> None:
        self.planner, self.request, self.result, self._tool = planner, request, result, tool

    @functools.cached_property
    def setting(self) -> tuple[CollisionWorld, Array]:
        """The world, and the start in it."""
        return setting_of(self.planner, self.request)

    def _resolved(self) -> ResolvedSequence:
        groups = GroupModels(self.planner.kinematics, self.planner.skipped_pairs)
        return ResolvedSequence(groups, self.request, self.result.parameters, RequestClock())

    @functools.cached_property
    def segments(self) -> list[TimedMotion]:
        """The motions on one clock, each in its own world: one for each goal of a sequence, none after a failure."""
        request, result = self.request, self.result
        if result.trajectory is not None:
            return [TimedMotion(self.setting[0], request.goal, result, result.trajectory)]
        if not result.segments:
            return []
        sequence = self._resolved()
        start, clock, segments = sequence.first, 0.0, []
        for item, part in zip(sequence.items, result.segments, strict=True):
            if (trajectory := part.trajectory) is not None:
                world, waited = _setting_in(sequence, item, start)[0], waiting(request.sequence[: item.step])
                segments.append(TimedMotion(world, item.goal, part, trajectory, clock + waited, item.step))
                start, clock = sequence.after(item, start, trajectory.positions[-1]), clock + trajectory.duration
        return segments

    @functools.cached_property
    def failed_motion(self) -> FailedMotion | None:
        """Where a failure has come about, unless it is in a step whose start is not known."""
        if (step := self.result.step) is None:
            return None if self.result.success else FailedMotion(*self.setting)
        with contextlib.suppress(KomoError, StepFailed):
            sequence = self._resolved()
            start, earlier = sequence.first, [item for item in sequence.items if item.step < step]
            if len(earlier) == len(self.result.earlier_states):
                for item, state in zip(earlier, self.result.earlier_states, strict=True):
                    start = sequence.after(item, start, np.array(list(state.values())))
                own = next((item for item in sequence.items if item.step == step), None)
                return FailedMotion(*_setting_in(sequence, own, start), tuple(start.moved.values()))
        return None

    @property
    def duration(self) -> float:
        """Of all motions and waits as they are shown, in seconds."""
        return sum(segment.trajectory.duration for segment in self.segments) + waiting(self.request.sequence)

    @functools.cached_property
    def parts(self) -> set[str]:
        """The objects that a planned sequence picks up or puts down."""
        return {step.object for step in self.request.sequence if isinstance(step, Attach | Detach) and self.segments}

    def _failed_state(self, failed: FailedMotion) -> Array:
        state = self.result.state or {}
        return np.array([state.get(*each) for each in zip(failed.world.joint_names, failed.start, strict=True)])

    @functools.cached_property
    def contact(self) -> MeasuredContact | None:
        """The contact that a failure names."""
        if self.result.contact is not None and self.result.state is not None and (failed := self.failed_motion):
            with contextlib.suppress(KomoError):
                return measure_contact(failed.world, self._failed_state(failed), self.result.contact)
        return None

    @property
    def touching(self) -> tuple[str, ...]:
        """The names in that contact, but for objects that are elsewhere by then."""
        moved = [each.name for each in self.failed_motion.moved] if self.failed_motion else []
        return tuple(name for name in self.result.contact or () if name not in moved)

    def _arm_segments(self) -> list[TimedMotion]:
        """Return the motions of the planned group, and those of others to a pose."""
        names = self.planner.joint_names
        return [each for each in self.segments if each.world.joint_names == names or isinstance(each.goal, PoseGoal)]

    def obstacles(self) -> list[Solid]:
        """Return what stands still throughout."""
        still = [o for o in self.setting[0].scene.obstacles if o.name not in self.parts and o.link is None]
        return obstacle_solids(still, self.touching)

    @functools.cached_property
    def _seams(self) -> list[tuple[str, PointCloud]]:
        """Each path on a workpiece, as dots in that frame. A solid can move with it, where a line is drawn anew."""
        return [
            (name, PointCloud(_tool_points(each.world, tool_of(each.world, each.goal), each.trajectory, name), _DOT))
            for each in self.segments
            if (name := workpiece_of(each.goal))
        ]

    def moving(self, time: float) -> list[Solid]:
        """Return the robot, the parts that it handles and the paths on workpieces, always in the same order."""
        world, q = self.setting
        if self.segments:
            now = next((each for each in self.segments[::-1] if each.begins <= time), self.segments[0])
            world, q = now.world, now.state_at(time)
        solids = [solid for solid in robot_solids(world, q, "preview", ROBOT) if solid.name not in self.parts]
        parts = [obstacle for obstacle in world.scene.obstacles if obstacle.name in self.parts]
        solids += [Solid("preview", o.name, o.shape, world.transform(o.name, q), HELD) for o in parts]
        return solids + [Solid("seam", name, dots, world.transform(name, q), PATH) for name, dots in self._seams]

    @functools.cached_property
    def _movers(self) -> set[str]:
        return self.parts | {
            solid.name for each in self.segments for solid in ghost(each.world, each.trajectory.positions[0], "", PLAN)
        }

    def preview(self, time: float, color: Color = PLAN) -> list[Solid]:
        """Return what moves, fainter and smaller than the measured robot, beside which it is shown."""
        solids = self.moving(time)
        return [
            solid._replace(color=faded(HELD if solid.color == HELD else color, _PREVIEW), inset=PREVIEW_INSET)
            for solid in solids
            if solid.name in self._movers and solid.group != "seam"
        ] + [solid for solid in solids if solid.group == "seam"]

    def lines(self, color: Color = PATH) -> list[Polyline]:
        """Return each target's axes and the tool's paths."""
        lines = []
        for world, goal, result, trajectory, *_ in self._arm_segments():
            tool = tool_of(world, goal, self._tool)
            lines.append(tool_path(world, tool, trajectory, color, workpiece_of(goal)))
            if isinstance(goal, PoseGoal):
                lines += target_lines(world, trajectory.positions[0], goal, result.chosen)
            else:
                lines += axes(world.transform(tool, trajectory.positions[-1]))
        step = self.request.goal if self.result.step is None else goal_of(self.request.sequence[self.result.step])
        # With no start to go by, a pose in a frame that may have moved is left out.
        if not self.segments and isinstance(step, PoseGoal) and (self.failed_motion or not step.relative_to):
            with contextlib.suppress(KomoError):
                lines += target_lines(*(self.failed_motion or self.setting)[:2], step, None)
        return lines

    def _failure_items(self, failed: FailedMotion, color: Color) -> list[Item]:
        result, items = self.result, list[Item]()
        if self.contact is not None:
            items = contact_items(self.contact, color, self.required_clearance)
        elif result.joint is not None:
            items = joint_items(failed.world, self._failed_state(failed), result.joint, color)
        put_down = obstacle_solids(each for each in failed.moved if each.link is None)
        return items + [solid._replace(group="contact", color=faded(HELD, AT_THE_GOAL)) for solid in put_down]

    @property
    def required_clearance(self) -> float:
        """The metres that were required of the motion that has failed."""
        step = None if self.result.step is None else self.request.sequence[self.result.step]
        own = step.parameters if isinstance(step, Move) and self.failed_motion else {}
        return self.result.parameters.updated(own, "step").required_clearance

    def robots(self, color: Color = PLAN) -> list[Item]:
        """Return see-through robots along the plan, or the robot where it fails, with the contact or the joint marked.

        Of a sequence, they stand at the goals, and a part that is carried is shown all along its way.
        """
        if self.failed_motion is not None:
            return self._failure_items(self.failed_motion, color)
        items, count = list[Item](), _PART_GHOSTS if self.request.sequence else _GHOSTS
        for segment in self._arm_segments():
            *between, last = segment.states(count + 1)[1:]
            for q in between:
                solids = ghost(segment.world, q, "plan", faded(color, AT_THE_GOAL if self.parts else _ON_THE_WAY))
                items += [solid for solid in solids if solid.name in self.parts or not self.request.sequence]
            items += ghost(segment.world, last, "plan", faded(color, AT_THE_GOAL))
        return items
