"""Running a planned sequence: its motions one by one, and between them its changes to the node's scene."""

from collections.abc import Mapping
from dataclasses import replace

from komo_ros.common.errors import InvalidInput, Status
from komo_ros.planning.base.request import Attach, Call, Detach, Move, Request, Result, Wait, failed
from komo_ros.planning.sequences.resolve import changed_scene, describe, items_by_step, with_grips
from komo_ros.supervisor.path_monitor import PathMonitor, SceneSource
from komo_ros.supervisor.request import ActiveRequest, PlannerCache, ResolvedRequest, joined


class SequenceRunner:
    """`execute` blocks, so it runs in a worker thread."""

    def __init__(self, planners: PlannerCache, scenes: SceneSource, monitor: PathMonitor) -> None:
        self._planners, self._scenes, self._monitor = planners, scenes, monitor

    def execute(self, resolved: ResolvedRequest, plan: Result, active: ActiveRequest) -> Result:
        """Return the plan with how it ended, and unless it succeeded at which `step`. The scene shows all before it."""
        request, segments, own = resolved.request, iter(plan.segments), resolved.planner
        assert isinstance(request.start, dict)
        state, items = dict(request.start), items_by_step(own.kinematics, own.skipped_pairs, request)
        planned_scene = request.scene
        for number, step in enumerate(request.sequence):
            active.motion = {"step": number, "doing": describe(step)}
            try:
                active.check()
                if isinstance(step, Attach | Detach):
                    resolved = self._change_scene(resolved, state, step)
                    planned_scene = changed_scene(own.kinematics, planned_scene, state, step)
                    continue
                if isinstance(step, Wait | Call):
                    raise InvalidInput("the node cannot run this kind of step")
                move = step if isinstance(step, Move) else Move(step)
                planner, goal = self._planners.named(move.group) if move.group else own, move.goal
                segment, grips = next(segments), items[number].grips
                single = Request(
                    state, goal, scene=with_grips(planned_scene, grips), parameters=segment.parameters.values()
                )
                trajectory, motion = segment.trajectory, resolved._replace(planner=planner, request=single, grips=grips)
                assert trajectory is not None
                status, message, _ = self._monitor.execute(motion, trajectory, active, False)[0]
                state.update(zip(trajectory.joint_names, trajectory.positions[-1].tolist(), strict=True))
            except Exception as error:
                status, message = (result := failed(error)).status, result.message
                if status == Status.INVALID_REQUEST:  # the request was good, but the scene has changed
                    status = Status.EXECUTION_FAILED
            if status != Status.SUCCESS:
                return replace(plan, status=status, message=f"step {number} ({describe(step)}): {message}", step=number)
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
