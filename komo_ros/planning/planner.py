"""The planner of one robot and group."""

import logging
import threading
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from komo_ros.collision.geometry.preparation import no_pause
from komo_ros.collision.scene import Scene, index_of
from komo_ros.collision.skipped_pairs import skipped_pairs
from komo_ros.collision.world import World
from komo_ros.common.errors import InvalidInput, Status
from komo_ros.common.interrupt import Interruptible
from komo_ros.description.model import Robot
from komo_ros.kinematics.kinematics import Kinematics
from komo_ros.planning.goal_kinds import JointValues, PoseGoal
from komo_ros.planning.goals.motion_warnings import motion_warnings, reference_warnings
from komo_ros.planning.goals.pose_goal import chosen, pose_destination
from komo_ros.planning.goals.resolve import resolve
from komo_ros.planning.groups import Groups
from komo_ros.planning.input_warnings import fixed_contact_warnings, with_warnings
from komo_ros.planning.job import Job
from komo_ros.planning.outcome import succeeded
from komo_ros.planning.parameters import Parameters
from komo_ros.planning.problem import make_problem
from komo_ros.planning.request import Progress, Request, Result, amended
from komo_ros.planning.search import search
from komo_ros.planning.sequences.plan import plan_sequence
from komo_ros.planning.warm_up import warm_up
from komo_ros.planning.watch import Watch, in_batch
from komo_ros.safety.specification import Specification
from komo_ros.safety.trajectory import Trajectory, start_of
from komo_ros.safety.validator import Invalid, validate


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
        self._groups = Groups(self.kinematics, skipped_pairs(robot), searches=True)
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
        return self._groups.own.bodies.skipped

    def world(self, scene: Scene | None = None, held: Mapping[str, float] | None = None) -> World:
        """Return the robot in a scene, as an engine for a `MotionProblem`. `held` places joints outside the group.

        It prepares all the scene's meshes and clouds, so that no later request waits for them.
        """
        world = self._groups.own.world(scene or Scene(), held, no_pause)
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

        def work(job: Job) -> Result:
            goal = resolve(job, request)
            result = search(job, make_problem(job, goal, request.tasks), request.initial)
            warnings = motion_warnings(job, goal, result.trajectory)
            return amended(result, warnings=(*result.warnings, *warnings)) if warnings else result

        watch = Watch(cancel, progress)
        if isinstance(request, Request) and request.sequence:
            return self._guarded(request, watch, partial(plan_sequence, self._groups, request, watch))
        return self._answer(request, watch, work)

    def inverse_kinematics(self, request: Request, *, cancel: threading.Event | None = None) -> Result:
        """Return, as the result's `state`, a free state at the request's `PoseGoal` that is quick to reach."""

        def work(job: Job) -> Result:
            if not isinstance(request.goal, PoseGoal):
                raise InvalidInput("inverse kinematics needs a pose goal")
            goal = pose_destination(job, request.goal)
            with Interruptible(job.watch.check):
                state = goal.goal_set(job).quickest()
            message = f"a free state for '{request.goal.frame}'"
            return Result(
                status=Status.SUCCESS,
                message=message,
                state=job.by_name(state),
                chosen=chosen(job, goal, state),
                warnings=tuple(reference_warnings(job, goal, job.start.position, state[None])),
            )

        return self._answer(request, Watch(cancel), work)

    def check_state(
        self, state: JointValues, scene: Scene | None = None, *, parameters: Mapping[str, object] | None = None
    ) -> Result:
        """Return SUCCESS if a plan with these `parameters` could start from `state`, and otherwise why not."""
        free = Result(status=Status.SUCCESS, message="the state is free and within the limits")
        request = Request(state, scene=scene or Scene(), parameters=parameters or {})
        return self._answer(request, Watch(), lambda _: free, timed=False)

    def validate(
        self,
        trajectory: Trajectory,
        scene: Scene | None = None,
        held: Mapping[str, float] | None = None,
        *,
        parameters: Mapping[str, object] | None = None,
    ) -> Result:
        """Return SUCCESS, with the clearance, if any trajectory is proven free, keeps the limits and ends at rest.

        Of the `parameters`, those about contact count: the resting depth, escape depth and required clearance.
        """

        def work(job: Job) -> Result:
            if trajectory.joint_names != self.joint_names:
                raise InvalidInput(f"the trajectory must have the joints {', '.join(self.joint_names)}, in this order")
            limits = job.world.limits._replace(lower=job.limits.lower, upper=job.limits.upper)
            verdict = validate(Specification(job.world, start_of(trajectory), limits), trajectory, job.watch.check)
            if isinstance(verdict, Invalid):
                state = None if verdict.q is None else job.by_name(verdict.q)
                return Result(status=Status.NO_SOLUTION, message=verdict.fault, contact=verdict.contact, state=state)
            return succeeded(verdict, "the trajectory is valid")

        start = {**(held or {}), **dict(zip(trajectory.joint_names, trajectory.positions[0].tolist(), strict=True))}
        request = Request(start, scene=scene or Scene(), parameters=parameters or {})
        return self._answer(request, Watch(), work, timed=False)

    def _answer(self, request: Request, watch: Watch, work: Callable[[Job], Result], *, timed: bool = True) -> Result:
        """Check the request's start and scene, do the work, and turn whatever it raises into a status."""

        def one_motion(parameters: Parameters, warnings: list[str]) -> Result:
            job = self._groups.own.job(request, parameters, watch)
            warnings += fixed_contact_warnings(job.world.fixed_contacts(watch.check))
            return work(job)

        return self._guarded(request, watch, one_motion, timed=timed)

    def _guarded(
        self, request: Request, watch: Watch, work: Callable[[Parameters, list[str]], Result], *, timed: bool = True
    ) -> Result:
        """Give the work the request's parameters and a list for its warnings, which a failure keeps too."""
        parameters, warnings = self.parameters, list[str]()
        try:
            if not isinstance(request, Request):
                raise InvalidInput(f"expected a Request, not {type(request).__name__}")
            parameters = parameters.updated(request.parameters, "request")
            watch.deadline = parameters.deadline if timed else np.inf
            watch.threads = 1 if in_batch.get() else parameters.threads
            result = work(parameters, warnings)
        except Exception as error:
            result = self._groups.own.failure(error, watch)
        result = with_warnings(result, self.kinematics, request)
        result = amended(result, warnings=(*result.warnings, *warnings)) if warnings else result
        return amended(result, parameters=parameters, phase_times=watch.phase_times(), planning_time=watch.elapsed())
