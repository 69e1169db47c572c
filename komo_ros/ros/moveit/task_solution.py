"""A solution of MoveIt's Task Constructor: trajectories, each followed by a change of the scene.

All parts are validated before any runs, each in the scene and the state that those before it leave. This needs no
messages of MoveIt's.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from komo_ros.collision.scene import Scene
from komo_ros.common import sizes
from komo_ros.common.errors import Failure, KomoError, Status
from komo_ros.description.model import FOLLOWS, Controller
from komo_ros.execution.commands import serving
from komo_ros.planning.base.request import Result
from komo_ros.planning.planner import Planner
from komo_ros.ros.base import to_messages
from komo_ros.ros.moveit.capabilities import planner_for, validated
from komo_ros.ros.moveit.extras import SceneExtras
from komo_ros.ros.moveit.planning_scene import apply_to
from komo_ros.ros.moveit.records import Code, ExecuteRequest, MoveItError, SceneChange, State
from komo_ros.ros.moveit.request import RequestScene, request_scene
from komo_ros.ros.moveit.robot_context import RobotContext
from komo_ros.ros.scene.update import SceneEdit, scene_of
from komo_ros.supervisor.request import ActiveRequest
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


def planners_of(context: RobotContext, parts: Sequence[SubTrajectory]) -> list[Planner | None]:
    """Return the planner of each part that moves, or refuse joints that no group has all of."""
    sizes.require_at_most(len(parts), _MOST_PARTS, "parts in a solution")
    planners = [planner_for(context, part.motion) if part.moves else None for part in parts]
    for number, planner in enumerate(planners):
        groups = planner.robot.groups.values() if planner else ()
        if planner and groups and not any(set(planner.joint_names) <= set(joints) for joints in groups):
            raise MoveItError(Code.INVALID_MOTION_PLAN, f"part {number}: no group has all of its trajectory's joints")
    return planners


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
        state: Mapping[str, float],
        controllers: Sequence[Controller],
        arrival_tolerance: float,
    ) -> None:
        self._context, self._snapshot, self._state = context, snapshot, dict(state)
        self._controllers, self._tolerance = controllers, arrival_tolerance

    def _move(self, planner: Planner, motion: ExecuteRequest) -> Trajectory:
        here = request_scene(self._context, planner, self._snapshot, State(to_messages.joint_state(self._state)))
        result = validated(here, motion, self._controllers)
        if (trajectory := result.trajectory) is None:
            raise Failure(result.status, result.message)
        if all(each.kind == FOLLOWS for each in serving(self._controllers, trajectory)):  # a gripper gets only the end
            _require_at_start(here, trajectory, self._tolerance)
        self._state.update(zip(trajectory.joint_names, trajectory.positions[-1].tolist(), strict=True))
        return trajectory

    def _change(self, change: SceneChange) -> None:
        (scene, extras), own = self._snapshot, self._context.groups("")
        edit = SceneEdit(own.kinematics, self._context.tf, lambda: self._state, scene, scene.allowed, extras)
        apply_to(edit, self._context, change)
        own.world(scene := scene_of(edit.things, edit.allowed, edit.link_padding))  # refuses what the node would
        self._snapshot = scene, edit.extras or extras

    def validated(self, parts: Sequence[SubTrajectory], active: ActiveRequest) -> list[ValidPart]:
        """Return all parts ready to run, or raise for the first that is not."""
        valid = []
        for number, (part, planner) in enumerate(zip(parts, planners_of(self._context, parts), strict=True)):
            active.check()
            try:
                trajectory = self._move(planner, part.motion) if planner else None
                if change := _effect(part.scene_diff, self._state):
                    self._change(change)
            except KomoError as error:
                code = error.code if isinstance(error, MoveItError) else Code.INVALID_MOTION_PLAN
                raise MoveItError(code, f"part {number}: {error}") from None
            valid.append(ValidPart(planner, trajectory, change))
        return valid


def revalidated(here: RequestScene, trajectory: Trajectory) -> Result:
    """Return the plan of a part whose turn has come. It was valid, so if it no longer is, the scene has changed."""
    result = here.planner.validate(trajectory, here.resolved.request.scene, here.locked)
    if result.status in (Status.NO_SOLUTION, Status.START_IN_COLLISION):
        message = f"the trajectory is no longer valid: {result.message}"
        raise MoveItError(Code.MOTION_PLAN_INVALIDATED_BY_ENVIRONMENT_CHANGE, message)
    return result
