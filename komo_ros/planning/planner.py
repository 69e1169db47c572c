"""The front door: the `Planner` of one robot and group, and `move_to`, which plans in one call."""

import logging
import threading
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from komo_ros.collision.disabled_pairs import skipped_pairs
from komo_ros.collision.geometry.bvh_cache import never_cancelled
from komo_ros.collision.scene import Scene, index_of
from komo_ros.collision.world import CollisionWorld
from komo_ros.common.errors import InvalidInput, Status
from komo_ros.description.model import Robot
from komo_ros.description.shapes import Pose
from komo_ros.kinematics.kinematics import Kinematics
from komo_ros.planning.base.context import GroupModels, PlanningContext, RequestClock, in_batch
from komo_ros.planning.base.parameters import Parameters
from komo_ros.planning.base.request import (
    Goal,
    JointGoal,
    JointValues,
    PoseGoal,
    Progress,
    Request,
    Result,
    amended,
    failed,
)
from komo_ros.planning.base.warnings import effort_warnings, fixed_contact_warnings, with_warnings
from komo_ros.planning.goals.batch_request import IkBatchResult, pose_rows, solve_poses
from komo_ros.planning.goals.pose_goal import resolve_pose_goal
from komo_ros.planning.goals.warnings import reference_warnings
from komo_ros.planning.pipeline.pipeline import plan_request, result_of
from komo_ros.planning.pipeline.regions import RegionRequest, plan_region_request
from komo_ros.planning.sequences.plan import plan_sequence
from komo_ros.planning.warm_up import warm_up
from komo_ros.trajectory.trajectory import Trajectory, start_of, too_many_points
from komo_ros.validation.requirements import Requirements
from komo_ros.validation.validator import validate


class Planner:
    """Plans for the joints of `group`. It keeps nothing from one request to the next, and threads may share it.

    Making one prepares the robot's meshes and compiles the kernels, so that no request waits for either.
    """

    def __init__(
        self, robot: Robot, group: str | None = None, parameters: Parameters | Mapping[str, object] | None = None
    ) -> None:
        if not isinstance(robot, Robot):
            raise InvalidInput(f"a planner needs a Robot from load_robot, not {type(robot).__name__}")
        self.robot, self.group = robot, group
        self.parameters = (
            parameters if isinstance(parameters, Parameters) else Parameters().updated(parameters or {}, "planner")
        )
        self.kinematics = Kinematics(robot, group)
        warm_up(robot, Planner)
        self._groups = GroupModels(self.kinematics, skipped_pairs(robot), searches=True)
        if always := sorted(
            " and ".join(sorted(pair)) for pair, why in self.skipped_pairs.items() if why == "always touching"
        ):
            logging.getLogger("komo_ros.robot").warning(
                "without an SRDF, these links are never checked, since they always touch: %s", "; ".join(always)
            )

    def __reduce__(self) -> tuple[type["Planner"], tuple[object, ...]]:
        return Planner, (self.robot, self.group, self.parameters)

    @property
    def joint_names(self) -> tuple[str, ...]:
        """The planned joints, in the order of every trajectory."""
        return self.kinematics.joint_names

    @property
    def skipped_pairs(self) -> Mapping[frozenset[str], str]:
        """The pairs of links that are never checked against each other, each with the reason."""
        return self._groups.own.geometries.skipped

    def world(self, scene: Scene | None = None, held: Mapping[str, float] | None = None) -> CollisionWorld:
        """Return the robot in a scene, as an engine for a `MotionProblem`. `held` places joints outside the group.

        It prepares all the scene's meshes and clouds, so that no later request waits for them.
        """
        world = self._groups.own.world(scene or Scene(), held, never_cancelled)
        index_of(world.scene).prepare()
        return world

    def plan(
        self,
        request: Request,
        *,
        cancel: threading.Event | None = None,
        progress: Callable[[Progress], object] | None = None,
    ) -> Result:
        """Return a validated trajectory, or a status that says why there is none. It never raises.

        A sequence gives `segments` in place of the trajectory.
        Setting `cancel` from another thread ends the plan. `progress` is called at each phase and iteration.
        """
        clock = RequestClock(cancel, progress)
        if isinstance(request, Request) and request.sequence:
            return self._guarded(request, clock, partial(plan_sequence, self._groups, request, clock))
        if isinstance(request, RegionRequest):
            return self._answer(request, clock, lambda context: plan_region_request(context, request))
        return self._answer(request, clock, lambda context: plan_request(context, request))

    def inverse_kinematics(self, request: Request, *, cancel: threading.Event | None = None) -> Result:
        """Return, as the result's `state`, a free state at the request's `PoseGoal` that is quick to reach."""

        def work(context: PlanningContext) -> Result:
            if not isinstance(request.goal, PoseGoal):
                raise InvalidInput("inverse kinematics needs a pose goal")
            goal = resolve_pose_goal(context, request.goal)
            state = goal.quickest_state(context)
            return Result(
                status=Status.SUCCESS,
                message=f"a free state for '{request.goal.frame}'",
                state=context.by_name(state),
                chosen=goal.chosen(context, state),
                warnings=tuple(reference_warnings(context, goal, context.start.position, state[None])),
            )

        return self._answer(request, RequestClock(cancel), work)

    def inverse_kinematics_batch(
        self,
        frame: str,
        poses: ArrayLike,
        start: JointValues,
        *,
        scene: Scene | None = None,
        align_axes: int | str = 7,
        parameters: Mapping[str, object] | None = None,
        joint_ranges: Mapping[str, Sequence[float]] | None = None,
        cancel: threading.Event | None = None,
    ) -> IkBatchResult:
        """Return a free state for each of up to a million `poses` (n, 7): a position, and then x, y, z, w.

        `start` is tried first and places the joints outside the group, but need not be free. Only a `deadline` in
        these `parameters` counts. Input that cannot be used raises a `KomoError`.
        """
        rows, given, clock = pose_rows(poses), parameters or {}, RequestClock(cancel)
        goal, used = PoseGoal(frame, align_axes=align_axes), self.parameters.updated(given, "request")
        clock.deadline = used.deadline if "deadline" in given else np.inf
        clock.threads = 1 if in_batch.get() else used.threads
        request = Request(start, goal, scene=scene or Scene(), joint_ranges=joint_ranges or {})
        return solve_poses(self._groups.own, request, rows, used, clock)

    def check_state(
        self, state: JointValues, scene: Scene | None = None, *, parameters: Mapping[str, object] | None = None
    ) -> Result:
        """Return SUCCESS if a plan with these `parameters` could start from `state`, and otherwise why not."""
        free = Result(status=Status.SUCCESS, message="the state is free and within the limits")
        request = Request(state, scene=scene or Scene(), parameters=parameters or {})
        return self._answer(request, RequestClock(), lambda _: free, timed=False)

    def validate(
        self,
        trajectory: Trajectory,
        scene: Scene | None = None,
        held: Mapping[str, float] | None = None,
        *,
        parameters: Mapping[str, object] | None = None,
    ) -> Result:
        """Return SUCCESS, with the clearance, if any trajectory is proven free, keeps the limits and ends at rest.

        Of the `parameters`, `max_points` counts, those about efforts, the two depths and the required clearance.
        """

        def work(context: PlanningContext) -> Result:
            if trajectory.joint_names != self.joint_names:
                raise InvalidInput(f"the trajectory must have the joints {', '.join(self.joint_names)}, in this order")
            if why := too_many_points(len(trajectory.times), context.parameters.max_points):
                return Result(status=Status.NO_SOLUTION, message=why)
            limits = context.world.limits._replace(lower=context.limits.lower, upper=context.limits.upper)
            asked = Requirements(context.world, start_of(trajectory), limits, dynamics=context.timing.dynamics)
            timing = context.timing._replace(joints=limits)
            result = result_of(context, validate(asked, trajectory, context.clock.check), timing)
            return amended(result, message="the trajectory is valid") if result.success else result

        start = {**(held or {}), **dict(zip(trajectory.joint_names, trajectory.positions[0].tolist(), strict=True))}
        request = Request(start, scene=scene or Scene(), parameters=parameters or {})
        return self._answer(request, RequestClock(), work, timed=False)

    def _answer(
        self, request: Request, clock: RequestClock, work: Callable[[PlanningContext], Result], *, timed: bool = True
    ) -> Result:
        """Check the request's start and scene, do the work, and turn whatever it raises into a status."""

        def one_motion(parameters: Parameters, warnings: list[str]) -> Result:
            context = self._groups.own.context(request, parameters, clock)
            warnings += fixed_contact_warnings(context.world.fixed_contacts(clock.check)) + effort_warnings(context)
            return work(context)

        return self._guarded(request, clock, one_motion, timed=timed)

    def _guarded(
        self,
        request: Request,
        clock: RequestClock,
        work: Callable[[Parameters, list[str]], Result],
        *,
        timed: bool = True,
    ) -> Result:
        """Give the work the request's parameters and a list for its warnings, which a failure keeps too."""
        parameters, warnings = self.parameters, list[str]()
        try:
            if not isinstance(request, Request):
                raise InvalidInput(f"expected a Request, not {type(request).__name__}")
            parameters = parameters.updated(request.parameters, "request")
            clock.deadline = parameters.deadline if timed else np.inf
            clock.threads = 1 if in_batch.get() else parameters.threads
            result = work(parameters, warnings)
        except Exception as error:
            result = self._groups.own.failure(error, clock)
        result = with_warnings(result, self.kinematics, request)
        times = {"phase_times": clock.phase_times(), "planning_time": clock.elapsed()}
        return amended(result, warnings=(*result.warnings, *warnings), parameters=parameters, **times)


def move_to(
    robot: Robot | Planner,
    start: JointValues,
    frame: str | None = None,
    target: Pose | str | None = None,
    align_axes: int | str = 7,
    *,
    joints: JointValues | None = None,
    scene: Scene | None = None,
    **parameters: object,
) -> Result:
    """Plan a motion that brings `frame` to `target`, a pose or another frame; or one that ends at `joints`.

    `align_axes` are the frame's axes to align with the target's, such as "z". Any planning parameter may follow
    by name, such as `iterate`, `collision_margin` or `preset="paper"`. A `Robot` plans all its joints; pass a
    `Planner` to plan a group, or to save preparing the robot on every call.
    """
    planner = robot if isinstance(robot, Planner) else Planner(robot)
    try:
        goal: Goal
        if joints is not None and frame is None and target is None:
            goal = JointGoal(joints)
        elif joints is not None or frame is None or target is None:
            raise InvalidInput("move_to needs either a frame and a target, or joints")
        elif isinstance(target, str):
            goal = PoseGoal(frame, align_axes=align_axes, relative_to=target)
        else:
            goal = PoseGoal(frame, target, align_axes=align_axes)
        request = Request(start, goal, scene=scene or Scene(), parameters=parameters)
    except InvalidInput as error:
        return failed(error)
    return planner.plan(request)
