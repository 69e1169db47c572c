"""A solution of MoveIt's Task Constructor: trajectories, each followed by a change of the scene.

All parts are validated before any runs, each in the scene and the state that those before it leave. This needs no
messages of MoveIt's.
"""

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

from komo_ros.collision.scene import Scene
from komo_ros.common import sizes
from komo_ros.common.errors import Failure, InvalidInput, KomoError, Status
from komo_ros.description.model import FOLLOWS, Controller
from komo_ros.execution.commands import serving
from komo_ros.execution.stop import StopReason
from komo_ros.occupancy.grid import MAP
from komo_ros.planning.base.request import Result, amended
from komo_ros.planning.planner import Planner
from komo_ros.ros.base import to_messages
from komo_ros.ros.moveit.capabilities import MoveGroupContext, assuming, group_for, validated
from komo_ros.ros.moveit.extras import SceneExtras
from komo_ros.ros.moveit.objects import object_named
from komo_ros.ros.moveit.planning_scene import apply_to
from komo_ros.ros.moveit.records import (
    REMOVE,
    AttachedObject,
    Change,
    Code,
    ExecuteRequest,
    MoveItError,
    Octomap,
    SceneChange,
    State,
)
from komo_ros.ros.moveit.request import RequestScene, request_scene
from komo_ros.ros.moveit.robot_context import RobotContext
from komo_ros.ros.scene.update import SceneEdit, Things, scene_of, things_of
from komo_ros.supervisor.arbiter import ExecutedPlan
from komo_ros.supervisor.request import ActiveRequest, ResolvedRequest
from komo_ros.trajectory.trajectory import Trajectory

_MOST_PARTS = 1000


class SubTrajectory(NamedTuple):
    """One part of a solution. Its trajectory may have no points."""

    motion: ExecuteRequest
    scene_diff: SceneChange = SceneChange()

    @property
    def moves(self) -> bool:
        """Whether it has a trajectory."""
        return bool(self.motion.trajectory.points or self.motion.bases)


class ValidPart(NamedTuple):
    """A trajectory for a planner's group, and then a change of the scene. Either may be missing."""

    planner: Planner | None
    trajectory: Trajectory | None
    change: SceneChange | None


def groups_of(default: Planner, parts: Sequence[SubTrajectory]) -> dict[int, str]:
    """Return the group of each part that moves, by its number, or refuse joints that no group has all of."""
    sizes.require_at_most(len(parts), _MOST_PARTS, "parts in a solution")
    groups = {}
    for number, part in enumerate(parts):
        if part.moves:
            with _naming(number):
                if (group := group_for(default, part.motion)) is None:
                    raise InvalidInput("no group has all of its trajectory's joints")
            groups[number] = group
    return groups


@contextlib.contextmanager
def _naming(number: int) -> Iterator[None]:
    """Put a part's number before a refusal. One that has no code of its own is of an invalid plan."""
    try:
        yield
    except KomoError as error:
        code = error.code if isinstance(error, MoveItError) else Code.INVALID_MOTION_PLAN
        raise MoveItError(code, f"part {number}: {error}") from None


def _is_blank(diff: SceneChange) -> bool:
    """A blank message is no empty scene, but no change."""
    settings = diff.matrix.names, diff.matrix.default_names, diff.padding, diff.scales, diff.fixed_frames, diff.colors
    return not any((diff.changes, diff.state.attached, diff.octomap.kind, len(diff.octomap.data), *settings))


class _PlannedWorld:
    """What a solution has last said of the map and of each object, which is None for one that it has attached.

    Many parts carry a whole scene, as it was when the task was planned. That would undo whatever has happened since,
    so only what it changes in the solution's own world is taken from it.
    """

    def __init__(self, start: SceneChange) -> None:
        self._objects, self._octomap = dict[str, Change | None](), Octomap()
        self._note(start)

    def _note(self, scene: SceneChange) -> None:
        said = (self._objects if scene.is_diff else {}) | {each.name: each for each in scene.changes}
        self._objects = {name: each for name, each in said.items() if not each or each.operation != REMOVE}
        self._objects |= {each.change.name: None for each in scene.state.attached}
        self._octomap = scene.octomap if scene.octomap.kind else self._octomap

    def as_diff(self, scene: SceneChange, things: Things) -> SceneChange:
        """Return the next part's scene as a diff of the node's, which has these `things`."""
        known, had_map = dict(self._objects), MAP in things and scene.octomap == self._octomap
        self._note(scene)
        if scene.is_diff:
            return scene
        held = {each.change.name for each in scene.state.attached}
        there = {name: item for name in known if name not in held and (item := object_named(things, name))}
        changes = [each for each in scene.changes if each.name not in there or each != known[each.name]]
        changes += [Change(name, REMOVE) for name in there if name not in self._objects]
        let_go = [AttachedObject("", Change(name, REMOVE)) for name in there if there[name].link and not known[name]]
        state = scene.state._replace(attached=[*let_go, *scene.state.attached])
        return scene._replace(
            changes=changes, state=state, octomap=Octomap() if had_map else scene.octomap, is_diff=True
        )


def _require_at_start(here: RequestScene, trajectory: Trajectory, tolerance: float) -> None:
    """A continuous joint may be whole turns away."""
    continuous = {joint.name for joint in here.planner.robot.joints if joint.kind == "continuous"}
    for name, gap in zip(trajectory.joint_names, (trajectory.positions[0] - here.q).tolist(), strict=True):
        if (miss := abs(math.remainder(gap, math.tau) if name in continuous else gap)) > tolerance:
            message = f"it begins with '{name}' {miss:.3g} from where the robot will be, and arrival_tolerance is"
            raise MoveItError(Code.INVALID_MOTION_PLAN, f"{message} {tolerance:g}")


class Rehearsal:
    """The scene and the joints as the parts so far will leave them. The node's own scene is not touched."""

    def __init__(
        self,
        context: RobotContext,
        snapshot: tuple[Scene, SceneExtras],
        controllers: Sequence[Controller],
        arrival_tolerance: float,
    ) -> None:
        self._context, self._snapshot, self._moved = context, snapshot, dict[str, float]()
        self._controllers, self._tolerance = controllers, arrival_tolerance

    def _move(self, planner: Planner, motion: ExecuteRequest) -> Trajectory:
        here = request_scene(self._context, planner, self._snapshot, State(to_messages.joint_state(self._moved)))
        result = validated(here, motion, self._controllers)
        if (trajectory := result.trajectory) is None:
            raise Failure(result.status, result.message)
        if all(each.kind == FOLLOWS for each in serving(self._controllers, trajectory)):  # a gripper gets only the end
            _require_at_start(here, trajectory, self._tolerance)
        self._moved.update(zip(trajectory.joint_names, trajectory.positions[-1].tolist(), strict=True))
        return trajectory

    def _change(self, diff: SceneChange) -> SceneChange:
        """Make a part's change with the joints where it leaves them, and return that."""
        (scene, extras), own = self._snapshot, self._context.groups("")
        state = State(to_messages.joint_state(self._moved), attached=diff.state.attached, is_diff=True)
        edit = SceneEdit(own.kinematics, self._context.tf, self._context.measured, scene, scene.allowed, extras)
        apply_to(edit, self._context, change := diff._replace(state=state))
        own.world(scene := scene_of(edit.things, edit.allowed, edit.link_padding))  # refuses what the node would
        self._snapshot = scene, edit.extras or extras
        return change

    def validated(self, parts: Sequence[SubTrajectory], start: SceneChange, active: ActiveRequest) -> list[ValidPart]:
        """Return all parts ready to run, or raise for the first that is not. `start` is the solution's start scene."""
        valid, groups, world = [], groups_of(self._context.groups(""), parts), _PlannedWorld(start)
        for number, part in enumerate(parts):
            active.check()
            with _naming(number):
                planner = self._context.groups(groups[number]) if part.moves else None
                trajectory = self._move(planner, part.motion) if planner else None
                change = None
                if not _is_blank(part.scene_diff):
                    change = self._change(world.as_diff(part.scene_diff, things_of(self._snapshot[0])))
            valid.append(ValidPart(planner, trajectory, change))
        return valid


def ending(number: int, moved: ExecutedPlan) -> ExecutedPlan:
    """Return how a solution ends with a part that failed. If that is no longer valid, the scene has changed."""
    is_blocked = moved.result.status in (Status.NO_SOLUTION, Status.START_IN_COLLISION)
    result = amended(moved.result, message=f"part {number}: {moved.result.message}")
    return moved._replace(result=result, reason=StopReason.PATH_BLOCKED if is_blocked else moved.reason)


def _revalidated(
    context: MoveGroupContext, planner: Planner, trajectory: Trajectory, promised: Mapping[str, float]
) -> tuple[ResolvedRequest, Result]:
    here = context.request_scene(planner, assuming(State(), promised))
    result = planner.validate(trajectory, here.resolved.request.scene, here.locked)
    context.parts.last_planned = here.resolved, result
    return here.resolved, result


async def execute_solution(
    context: MoveGroupContext, solution: Sequence[SubTrajectory], start: SceneChange, active: ActiveRequest
) -> ExecutedPlan:
    """Validate all parts, and then run each and make its change. The feedback tells of each that is done."""
    parts, robot = context.parts, context.robot_context
    joints = parts.planners.joints_of(*set(groups_of(parts.planners.default, solution).values()))

    def rehearse() -> list[ValidPart]:
        snapshot, tolerance = context.snapshot(), parts.settings["arrival_tolerance"]
        return Rehearsal(robot, snapshot, parts.ranking.ranked(), tolerance).validated(solution, start, active)

    with parts.arbiter.reserved(active, joints) as lease:
        for number, (planner, trajectory, change) in enumerate(await parts.plans.run(rehearse, active)):
            active.check()
            if planner and trajectory:
                moved = await parts.arbiter.execute(lease, partial(_revalidated, context, planner, trajectory))
                if not moved.result.success:
                    return ending(number, moved)
            if change:  # no cancel withdraws this, since the scene must show what the robot has done
                with _naming(number):
                    await parts.queries.run(partial(context.change, change))
            active.show({"sub_id": number, "sub_no": len(solution)}, is_milestone=True)
            active.show({})
    return ExecutedPlan(Result(status=Status.SUCCESS, message=f"the solution's {len(solution)} part(s) are done"))
