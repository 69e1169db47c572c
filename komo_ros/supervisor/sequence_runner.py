"""Running a planned sequence: its motions, and between them its waits, calls and changes to the node's scene."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Protocol

from komo_ros.common.errors import Failure, Status
from komo_ros.planning.base.request import Attach, Call, Detach, Move, Request, Result, Step, Wait, failed
from komo_ros.planning.sequences.resolve import changed_scene, describe, items_by_step, with_grips
from komo_ros.supervisor.joined_motions import JoinedMotions, PlannedMotion
from komo_ros.supervisor.path_monitor import PathMonitor, SceneSource
from komo_ros.supervisor.request import ActiveRequest, PlannerCache, ResolvedRequest, joined
from komo_ros.supervisor.tuning import TUNING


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


def _pause(active: ActiveRequest) -> None:
    """Let a moment pass. A cancel ends that at once, and is raised."""
    active.event.wait(TUNING.poll_period)
    active.check()


class SequenceRunner:
    """`execute` blocks, so it runs in a worker thread. `now` is the node's time."""

    def __init__(
        self,
        planners: PlannerCache,
        scenes: SceneSource,
        monitor: PathMonitor,
        services: Services,
        now: Callable[[], float],
        call_timeout: Callable[[], float],
    ) -> None:
        self._planners, self._scenes, self._monitor = planners, scenes, monitor
        self._services, self._now, self._call_timeout = services, now, call_timeout

    def execute(self, resolved: ResolvedRequest, plan: Result, active: ActiveRequest) -> Result:
        """Return the plan with how it ended, and unless it succeeded at which `step`. The scene shows all before it."""
        request, segments, own = resolved.request, iter(plan.segments), resolved.planner
        assert isinstance(request.start, dict)
        state, items = dict(request.start), items_by_step(own.kinematics, own.skipped_pairs, request)
        planned_scene, motions = request.scene, list[PlannedMotion]()  # that wait for one which ends at rest
        self._services.look_for([step for step in request.sequence if isinstance(step, Call)])
        for number, step in enumerate(request.sequence):
            at = number - len(motions)  # the step that the arm is in
            try:
                active.check()
                if not motions:
                    active.show(_in_feedback(number, step), is_milestone=True)
                if isinstance(step, Attach | Detach):
                    resolved = self._change_scene(resolved, state, step)
                    planned_scene = changed_scene(own.kinematics, planned_scene, state, step)
                elif isinstance(step, Wait):
                    self._wait(step.seconds, _in_feedback(number, step), active)
                elif isinstance(step, Call):
                    self._call(step, active)
                else:
                    move, segment, grips = (
                        step if isinstance(step, Move) else Move(step),
                        next(segments),
                        items[number].grips,
                    )
                    planner, trajectory = self._planners.named(move.group) if move.group else own, segment.trajectory
                    assert trajectory is not None
                    single = Request(
                        dict(state),
                        move.goal,
                        tasks=move.tasks,
                        scene=with_grips(planned_scene, grips),
                        parameters=segment.parameters.values(),
                        joint_ranges={**request.joint_ranges, **move.joint_ranges},
                    )
                    alone = resolved._replace(planner=planner, request=single, grips=grips)
                    motions.append(PlannedMotion(alone, trajectory, segment.through_times, _in_feedback(number, step)))
                    state.update(zip(trajectory.joint_names, trajectory.positions[-1].tolist(), strict=True))
                    if move.stop:
                        run, motions = JoinedMotions(motions, active), []
                        status, message, _ = self._monitor.execute(run, active, False)[0]
                        if status != Status.SUCCESS:
                            at += run.current
                            raise Failure(status, message)
            except Exception as error:
                status, message = (result := failed(error)).status, result.message
                if status == Status.INVALID_REQUEST:  # the request was good, but the scene has changed
                    status = Status.EXECUTION_FAILED
                message = f"step {at} ({describe(request.sequence[at])}): {message}"
                return replace(plan, status=status, message=message, step=at)
        return replace(plan, message=f"the sequence is done, after {plan.message}")

    def _change_scene(
        self, resolved: ResolvedRequest, state: Mapping[str, float], step: Attach | Detach
    ) -> ResolvedRequest:
        """Attach or detach at the planned state, which the robot has arrived at and the next motion was checked from.

        A part that came with the request is really in the hand now, so it moves to the node's scene for good.
        """
        own, kinematics = resolved.own_obstacles, resolved.planner.kinematics
        part = [obstacle for obstacle in own if obstacle.name == step.object]
        self._scenes.change(lambda scene: changed_scene(kinematics, joined(scene, part), state, step))
        return resolved._replace(own_obstacles=tuple(each for each in own if each.name != step.object))

    def _wait(self, seconds: float, fields: Mapping[str, object], active: ActiveRequest) -> None:
        """Count on the node's clock, since what is waited for pauses with a simulator too."""
        began = self._now()
        while (waited := max(self._now() - began, 0.0)) < seconds:
            active.show({**fields, "progress": waited / seconds})
            _pause(active)

    def _call(self, call: Call, active: ActiveRequest) -> None:
        """Call a service once. It is never repeated, since a request with no answer may still have been acted on."""
        deadline = time.monotonic() + (timeout := self._call_timeout())

        def wait_on(why: str) -> None:
            if time.monotonic() > deadline:
                raise Failure(Status.EXECUTION_FAILED, f"{why}, and call_timeout is {timeout:g} s")
            _pause(active)

        while why := self._services.missing(call):
            wait_on(why)
        active.check()
        with self._services.calling(call) as answer:
            while (answered := answer()) is None:
                wait_on("the service has the request, but has not answered")
        success, said = answered
        if not success:
            raise Failure(Status.EXECUTION_FAILED, "the service failed" + f": {said[:500]}" * bool(said))
