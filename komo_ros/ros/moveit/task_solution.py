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
from komo_ros.planning.base.request import Result, amended
from komo_ros.planning.planner import Planner
from komo_ros.ros.base import to_messages
from komo_ros.ros.moveit.capabilities import MoveGroupContext, assuming, group_for, validated
from komo_ros.ros.moveit.extras import SceneExtras
from komo_ros.ros.moveit.planning_scene import apply_to
from komo_ros.ros.moveit.records import Code, ExecuteRequest, MoveItError, SceneChange, State
from komo_ros.ros.moveit.request import RequestScene, request_scene
from komo_ros.ros.moveit.robot_context import RobotContext
from komo_ros.ros.scene.update import SceneEdit, scene_of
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


def _effect(diff: SceneChange, state: Mapping[str, float]) -> SceneChange | None:
    """Return a part's change with the joints where it leaves them. A blank message is no empty scene, but no change."""
    settings = diff.matrix.names, diff.matrix.default_names, diff.padding, diff.scales, diff.fixed_frames, diff.colors
    if not any((diff.changes, diff.state.attached, diff.octomap.kind, len(diff.octomap.data), *settings)):
        return None
    return diff._replace(state=State(to_messages.joint_state(state), attached=diff.state.attached, is_diff=True))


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

    def _change(self, change: SceneChange) -> None:
        (scene, extras), own = self._snapshot, self._context.groups("")
        edit = SceneEdit(own.kinematics, self._context.tf, self._context.measured, scene, scene.allowed, extras)
        apply_to(edit, self._context, change)
        own.world(scene := scene_of(edit.things, edit.allowed, edit.link_padding))  # refuses what the node would
        self._snapshot = scene, edit.extras or extras

    def validated(self, parts: Sequence[SubTrajectory], active: ActiveRequest) -> list[ValidPart]:
        """Return all parts ready to run, or raise for the first that is not."""
        valid, groups = [], groups_of(self._context.groups(""), parts)
        for number, part in enumerate(parts):
            active.check()
            with _naming(number):
                planner = self._context.groups(groups[number]) if part.moves else None
                trajectory = self._move(planner, part.motion) if planner else None
                if change := _effect(part.scene_diff, self._moved):
                    self._change(change)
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
    context: MoveGroupContext, solution: Sequence[SubTrajectory], active: ActiveRequest
) -> ExecutedPlan:
    """Validate all parts, and then run each and make its change. The feedback tells of each that is done."""
    parts, robot = context.parts, context.robot_context
    joints = parts.planners.joints_of(*set(groups_of(parts.planners.default, solution).values()))

    def rehearse() -> list[ValidPart]:
        snapshot, tolerance = context.snapshot(), parts.settings["arrival_tolerance"]
        return Rehearsal(robot, snapshot, parts.ranking.ranked(), tolerance).validated(solution, active)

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
