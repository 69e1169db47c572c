"""Running a planned sequence: its motions, and between them its waits, calls and changes to the node's scene."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Protocol

from komo_ros.common.errors import Failure, Status
from komo_ros.execution.stop import StopReason
from komo_ros.planning.base.request import Attach, Call, Detach, Move, Request, Result, Step, Wait, failed
from komo_ros.planning.sequences.grips import with_grips
from komo_ros.planning.sequences.resolve import changed_scene, describe, items_by_step
from komo_ros.supervisor.admission import Admission
from komo_ros.supervisor.concurrent_steps import StepsStopped, run_at_once
from komo_ros.supervisor.joined_motions import PlannedMotion, end_positions
from komo_ros.supervisor.leases import Lease, PlanAgain
from komo_ros.supervisor.path_monitor import PathMonitor
from komo_ros.supervisor.request import ActiveRequest, PlannerCache, ResolvedRequest, joined


class Services(Protocol):
    """The services of the cell's other devices."""

    def look_for(self, calls: Sequence[Call]) -> None:
        """Begin to find the services, so that no step has to wait for that."""

    def missing(self, call: Call) -> str:
        """Return why a call would not be heard, or nothing."""

    def calling(self, call: Call) -> AbstractContextManager[Callable[[], tuple[bool, str] | None]]:
        """Send the request. Give a function that returns its success and its message, once the answer has come."""


def _in_feedback(number: int, step: Step) -> dict[str, object]:
    return {"step": number, "doing": describe(step)}


class RestOutdated(PlanAgain):
    """The steps from `step` on must be planned again. `resolved` is the request as the steps before have left it."""

    def __init__(self, step: int, resolved: ResolvedRequest) -> None:
        self.step, self.resolved = step, resolved


def _without_own(resolved: ResolvedRequest, name: str) -> ResolvedRequest:
    """A part that came with the request moves to the node's scene for good, once it is really in the hand."""
    return resolved._replace(own_obstacles=tuple(each for each in resolved.own_obstacles if each.name != name))


def _as_move(step: Step) -> Move | None:
    return None if isinstance(step, Attach | Detach | Wait | Call) else step if isinstance(step, Move) else Move(step)


def _require_unchanged(lease: Lease, steps: Sequence[Step]) -> None:
    """Refuse to go on towards an object that another goal has taken, or has put elsewhere."""
    for step in steps:
        if isinstance(step, Attach | Detach) and (whom := lease.changed_objects.get(step.object)):
            raise Failure(Status.EXECUTION_FAILED, f"{whom} has attached or detached '{step.object}' meanwhile")


def _commands(steps: Sequence[Step], first: int) -> list[list[int]]:
    """Return the steps of each command that runs at once: from a goal to the next stop, then each concurrent one."""
    commands, is_passing = [[first]], False
    for number, move in enumerate(map(_as_move, steps[first:]), first):
        if move is None or not (number == first or is_passing or move.concurrent):
            break
        if is_passing:
            commands[-1].append(number)
        elif number > first:
            commands.append([number])
        is_passing = not move.stop
    return commands


class SequenceRunner:
    """`execute` blocks, so it runs in a worker thread. `now` is the node's time."""

    def __init__(
        self,
        planners: PlannerCache,
        admission: Admission,
        monitor: PathMonitor,
        services: Services,
        now: Callable[[], float],
        call_timeout: Callable[[], float],
    ) -> None:
        self._planners, self._admission, self._monitor = planners, admission, monitor
        self._services, self._now, self._call_timeout = services, now, call_timeout

    def motions(self, resolved: ResolvedRequest, plan: Result) -> dict[int, PlannedMotion]:
        """Return the motion of each step that has one, with the state and the scene that it was planned in."""
        request, segments, own = resolved.request, iter(plan.segments), resolved.planner
        assert isinstance(request.start, dict)
        state, items = dict(request.start), items_by_step(own.kinematics, own.skipped_pairs, request)
        scene, motions = request.scene, dict[int, PlannedMotion]()
        for number, step in enumerate(request.sequence):
            if isinstance(step, Attach | Detach):
                resolved, scene = _without_own(resolved, step.object), changed_scene(own.kinematics, scene, state, step)
            elif move := _as_move(step):
                segment, grips = next(segments), items[number].grips
                planner, trajectory = self._planners.named(move.group) if move.group else own, segment.trajectory
                assert trajectory is not None
                single = Request(
                    dict(state),
                    move.goal,
                    tasks=move.tasks,
                    scene=with_grips(scene, grips),
                    parameters=segment.parameters.values(),
                    joint_ranges={**request.joint_ranges, **move.joint_ranges},
                )
                alone = resolved._replace(planner=planner, request=single, grips=grips)
                motions[number] = PlannedMotion(alone, trajectory, segment.through_times, _in_feedback(number, step))
                state |= end_positions(trajectory)
        return motions

    def plan_rest(
        self, resolved: ResolvedRequest, first: int, active: ActiveRequest, promised: Mapping[str, float]
    ) -> tuple[ResolvedRequest, Result]:
        """Plan the rest from where the robot is. The steps that are done become empty waits, to keep the numbers."""
        step, *rest = resolved.request.sequence[first:]
        steps = [*[Wait(0.0)] * first, replace(step, concurrent=False) if isinstance(step, Move) else step, *rest]
        start, scene = (
            self._admission.states.outside(()) | dict(promised),
            resolved.within(self._admission.scenes.scene),
        )
        resolved = resolved.changed(start=start, scene=scene, sequence=steps, start_velocity=None)
        return resolved, resolved.planner.plan(resolved.request, cancel=active.event, progress=active.note)

    def execute(
        self, lease: Lease, resolved: ResolvedRequest, plan: Result, motions: Mapping[int, PlannedMotion], first: int
    ) -> tuple[Result, StopReason | None]:
        """Return the plan with how it ended, and unless it succeeded at which `step`, and why a motion was stopped.

        The scene shows all steps before that one. Those before `first` are done already. This may raise `RestOutdated`.
        """
        steps, active, number = resolved.request.sequence, lease.active, first
        assert isinstance(resolved.request.start, dict)
        state = dict(resolved.request.start)
        self._services.look_for([step for step in steps if isinstance(step, Call)])
        while number < len(steps):
            step, stop = steps[number], None
            try:
                active.check()
                _require_unchanged(lease, steps[number:])
                active.show(_in_feedback(number, step), is_milestone=True)
                if isinstance(step, Attach | Detach):
                    self._change_scene(lease, resolved, state, step)
                    resolved = _without_own(resolved, step.object)
                elif isinstance(step, Wait):
                    self._wait(step.seconds, _in_feedback(number, step), active)
                elif isinstance(step, Call):
                    self._call(step, active)
                else:
                    commands = [{k: motions[k] for k in numbers} for numbers in _commands(steps, number)]
                    stop, number = run_at_once(self._monitor, lease, commands), max(commands[-1])
                    for command in commands:
                        state |= end_positions(command[max(command)].trajectory)
            except Exception as error:
                stop = StepsStopped(number, number, error)
            if stop is not None:
                if isinstance(stop.error, PlanAgain):
                    raise RestOutdated(stop.step, resolved)
                status, message = (result := failed(stop.error)).status, result.message
                if status == Status.INVALID_REQUEST:  # the request was good, but the scene has changed
                    status = Status.EXECUTION_FAILED
                message = f"step {stop.culprit} ({describe(steps[stop.culprit])}): {message}"
                return replace(plan, status=status, message=message, step=stop.step), stop.reason
            number += 1
        return replace(plan, message=f"the sequence is done, after {plan.message}"), None

    def _change_scene(
        self, lease: Lease, resolved: ResolvedRequest, state: Mapping[str, float], step: Attach | Detach
    ) -> None:
        """Attach or detach at the planned state, which the robot has arrived at and the next motion was checked from.

        Joints that the sequence does not move count as they are measured, once no other goal moves the link or object.
        """
        leases, scenes, kinematics = self._admission.leases, self._admission.scenes, resolved.planner.kinematics
        part = [obstacle for obstacle in resolved.own_obstacles if obstacle.name == step.object]
        things, now = (
            (step.object, step.link) if isinstance(step, Attach) else (step.object,),
            joined(scenes.scene, part),
        )
        others = leases.wait_until_still(
            lease, [joint for name in things for joint in leases.whole.joints_moving(now, name)]
        )
        with leases.lock:
            _require_unchanged(lease, [step])
            leases.note_change(lease, step.object)
        scenes.change(lambda scene: changed_scene(kinematics, joined(scene, part), {**state, **others}, step))

    def _wait(self, seconds: float, fields: Mapping[str, object], active: ActiveRequest) -> None:
        """Count on the node's clock, since what is waited for pauses with a simulator too."""
        began = self._now()
        while (waited := max(self._now() - began, 0.0)) < seconds:
            active.show({**fields, "progress": waited / seconds})
            active.pause()

    def _call(self, call: Call, active: ActiveRequest) -> None:
        """Call a service once. It is never repeated, since a request with no answer may still have been acted on."""
        deadline = time.monotonic() + (timeout := self._call_timeout())

        def wait_on(why: str) -> None:
            if time.monotonic() > deadline:
                raise Failure(Status.EXECUTION_FAILED, f"{why}, and call_timeout is {timeout:g} s")
            active.pause()

        while why := self._services.missing(call):
            wait_on(why)
        active.check()
        with self._services.calling(call) as answer:
            while (answered := answer()) is None:
                wait_on("the service has the request, but has not answered")
        success, said = answered
        if not success:
            raise Failure(Status.EXECUTION_FAILED, "the service failed" + f": {said[:500]}" * bool(said))
