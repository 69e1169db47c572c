"""Running a planned sequence: its motions one by one, and between them its changes to the node's scene."""

from collections.abc import Mapping

from komo_ros.common.errors import Status
from komo_ros.execution.commands import ExecutionResult
from komo_ros.planning.base.request import Attach, Detach, Move, Request, Result, failed
from komo_ros.planning.sequences.resolve import changed_scene, describe, items_by_step, with_grips
from komo_ros.ros.base.request import ResolvedRequest, joined
from komo_ros.ros.base.workers import ActiveRequest
from komo_ros.ros.node.groups import PlannerCache
from komo_ros.ros.node.watching import PathMonitor
from komo_ros.ros.scene.monitor import SceneServer


class SequenceRunner:
    """`execute` blocks, so it runs in a lane."""

    def __init__(self, groups: PlannerCache, scenes: SceneServer, watching: PathMonitor) -> None:
        self._groups, self._scenes, self._watching = groups, scenes, watching

    def _change(self, posed: ResolvedRequest, state: Mapping[str, float], step: Attach | Detach) -> ResolvedRequest:
        """Attach or detach at the planned state, which the robot has arrived at and the next motion was proven from.

        A part that came with the request is really in the hand now, so it moves to the node's scene for good.
        """
        part = [obstacle for obstacle in posed.own_obstacles if obstacle.name == step.object]
        self._scenes.change(lambda scene: changed_scene(posed.planner.kinematics, joined(scene, part), state, step))
        return posed._replace(own_obstacles=tuple(each for each in posed.own_obstacles if each.name != step.object))

    def execute(self, posed: ResolvedRequest, plan: Result, call: ActiveRequest) -> tuple[ExecutionResult, int | None]:
        """Return how it ended, and unless it succeeded at which step. The scene shows all steps before that."""
        request, segments, own = posed.request, iter(plan.segments), posed.planner
        assert isinstance(request.start, dict)
        state, legs = dict(request.start), items_by_step(own.kinematics, own.skipped_pairs, request)
        planned = request.scene  # as the plan has it at each step
        for number, step in enumerate(request.sequence):
            call.motion = {"step": number, "doing": describe(step)}
            try:
                call.check()
                if isinstance(step, Attach | Detach):
                    posed, planned = (
                        self._change(posed, state, step),
                        changed_scene(own.kinematics, planned, state, step),
                    )
                    continue
                planner, goal = (self._groups.named(step.group), step.goal) if isinstance(step, Move) else (own, step)
                segment, scene = next(segments), with_grips(planned, legs[number].grips)
                alone = Request(state, goal, scene=scene, parameters=segment.parameters.values())
                trajectory = segment.trajectory
                assert trajectory is not None
                motion = posed._replace(planner=planner, request=alone, grips=legs[number].grips)
                status, message = self._watching.execute(motion, trajectory, call, False)[0]
                state.update(zip(trajectory.joint_names, trajectory.positions[-1].tolist(), strict=True))
            except Exception as error:
                status, message = (result := failed(error)).status, result.message
                status = (
                    Status.EXECUTION_FAILED if status == Status.INVALID_REQUEST else status
                )  # the scene has changed
            if status != Status.SUCCESS:
                return ExecutionResult(status, f"step {number} ({describe(step)}): {message}"), number
        return ExecutionResult(Status.SUCCESS, f"the sequence is done, after {plan.message}"), None
