"""Running a trajectory while the rest of it is watched against the scene, and replanned if it gets blocked."""

import operator
from collections.abc import Callable, Iterator
from typing import NamedTuple

from komo_ros.collision.geometry.bvh_cache import is_prepared, prepared
from komo_ros.collision.scene import Scene
from komo_ros.common.arrays import no_full_collections
from komo_ros.common.errors import Failure, Status
from komo_ros.description.shapes import Mesh, PointCloud
from komo_ros.execution.commands import ExecutionResult
from komo_ros.execution.executor import TrajectoryExecutor
from komo_ros.execution.path_check import (
    AcceptedContacts,
    PathBlocked,
    accepted_contacts,
    first_block,
    from_fork,
    near_the_path,
    slow_shapes,
    with_placeholders,
)
from komo_ros.planning.base.request import failed
from komo_ros.ros.base.parameters import Settings
from komo_ros.ros.base.request import ResolvedRequest
from komo_ros.ros.base.workers import ActiveRequest, WorkerThread
from komo_ros.ros.control.manager import Execution, TrajectoryExecutionManager
from komo_ros.ros.control.state_monitor import CurrentStateMonitor
from komo_ros.ros.scene.monitor import SceneServer
from komo_ros.trajectory.trajectory import Trajectory, stretch
from komo_ros.view.interactive import RunningMotion

_POLL = 0.005  # seconds


class _Checked(NamedTuple):
    """What the last check was made on."""

    trajectory: Trajectory
    scenes: tuple[Scene, ...]
    held: dict[str, float]
    slow: set[Mesh | PointCloud]  # these had stand-ins


def _explained(block: PathBlocked, boxed: list[str]) -> PathBlocked:
    is_box = any(f"'{name}'" in block.why for name in boxed)
    return block._replace(why=block.why + "; a box stood in for a shape that was not prepared yet" * is_box)


class PathMonitor:
    """`execute` blocks, so it runs in a lane. The follower does not wait for it."""

    def __init__(
        self, settings: Settings, measured: CurrentStateMonitor, scenes: SceneServer, runner: TrajectoryExecutionManager
    ) -> None:
        self._settings, self._measured, self._scenes, self._runner = settings, measured, scenes, runner
        self._replanning = WorkerThread("replanning", 8, lambda: None)
        self._checked: _Checked | None = None
        self.motion: RunningMotion | None = None  # the one that runs, or else the last
        self.call: ActiveRequest | None = None  # of the one that runs

    def _check(
        self,
        posed: ResolvedRequest,
        terms: AcceptedContacts,
        trajectory: Trajectory,
        since: float,
        pause: Callable[[], None],
    ) -> Iterator[PathBlocked]:
        """Yield each block as it is found, unless the trajectory, scene and other joints are as last checked."""
        scenes, held, last = self._scenes.watched(), self._measured.outside(posed.planner), self._checked
        if last is not None and last.trajectory is trajectory and all(map(operator.is_, last.scenes, scenes)):
            drift = max((abs(value - last.held.get(name, 0.0)) for name, value in held.items()), default=0.0)
            if drift <= 0.1 * self._settings["arrival_tolerance"] and not any(map(is_prepared, last.slow)):
                return
        distinct = {id(scene): scene for scene in scenes}.values()
        slow = slow_shapes([obstacle for scene in distinct for obstacle in scene.obstacles])
        self._checked = _Checked(trajectory, scenes, held, slow)
        for scene in map(posed.within, distinct):
            world = posed.planner.world(with_placeholders(scene, slow), held)
            if block := first_block(world, trajectory, since, pause, terms):  # so that this waits for no cropping
                yield _explained(block, [o.name for o in scene.obstacles if o.link and o.shape in slow])
            if slow:
                rest = stretch(trajectory, since, trajectory.times[-1])
                cropped, boxed = near_the_path(scene, slow, world.with_rules(terms.rules), rest)
                if block := first_block(posed.planner.world(cropped, held), trajectory, since, pause, terms):
                    yield _explained(block, boxed)

    def _report(self, trajectory: Trajectory, block: PathBlocked) -> None:
        def tell(follower: TrajectoryExecutor) -> None:
            if follower.tracker.trajectory is trajectory:
                follower.block(self._measured.now(), *block)

        self._runner.tell(tell)

    def _replan(self, posed: ResolvedRequest, run: Execution, head: Trajectory, running: Trajectory) -> None:
        scene, held = posed.within(self._scenes.watched()[-1]), self._measured.outside(posed.planner)
        result = posed.planner.plan(
            from_fork(posed.planner.world(scene, held), posed.request, head, running), cancel=run.done
        )
        self._runner.tell(lambda follower: follower.replanned(head, result.trajectory, result.message))

    def _watch(self, posed: ResolvedRequest, terms: AcceptedContacts, planned: Trajectory, run: Execution) -> None:
        asked = None
        while not run.done.wait(_POLL):
            if (follower := run.follower) is None:
                continue
            head, trajectory = follower.head, follower.tracker.trajectory
            if follower.detours and self.motion is not None and self.motion.trajectory is not trajectory:
                self.motion = RunningMotion(posed, trajectory)
            if asked is None:  # no detour has changed the duration yet
                terms = terms._replace(lead_in=trajectory.duration - planned.duration)
            if head is not None and head is not asked:
                asked = head
                self._replanning.submit(lambda h=head, t=trajectory: self._replan(posed, run, h, t))  # type: ignore[misc]
            for block in self._check(posed, terms, trajectory, follower.tracker.place.low, run.check):
                self._report(trajectory, block)
            try:
                self._measured.positions()
            except Failure as error:
                run.post(lambda follower, why=str(error): follower.stop(Status.EXECUTION_FAILED, why))  # type: ignore[misc]

    def execute(
        self, posed: ResolvedRequest, trajectory: Trajectory, call: ActiveRequest, replans: bool
    ) -> tuple[ExecutionResult, Trajectory | None]:
        """Return once the robot rests. With the outcome comes what was run, if a new plan took over on the way."""
        self.motion, self.call = RunningMotion(posed, trajectory), call
        try:
            with no_full_collections():  # a large message would set one off, and a stop would wait for it
                ending, run = self._execute(posed, trajectory, call, replans)
        except Exception as error:
            result = failed(error)
            self.motion = RunningMotion(posed, trajectory, ExecutionResult(result.status, result.message))
            raise
        finally:
            self.call = None
        self.motion = RunningMotion(posed, run or trajectory, ending)
        return ending, run

    def _execute(
        self, posed: ResolvedRequest, trajectory: Trajectory, call: ActiveRequest, replans: bool
    ) -> tuple[ExecutionResult, Trajectory | None]:
        links = self._runner.links_for(posed.planner, trajectory, call)
        planner, request = posed.planner, posed.request
        planned = planner.world(request.scene, self._measured.outside(planner))
        terms = accepted_contacts(planned, planner.parameters.updated(request.parameters, "request"), trajectory)
        for shape in slow_shapes(self._scenes.scene.obstacles):  # a robot at rest can wait for the true shapes
            prepared(shape, call.check)
        try:
            if block := next(self._check(posed, terms, trajectory, 0.0, call.check), None):
                raise Failure(Status.EXECUTION_FAILED, f"the path is blocked: {block.why}")
            with self._runner.running(posed.planner, links, trajectory, call, replans) as run:
                self._watch(posed, terms, trajectory, run)
        finally:
            self._checked = None
        assert run.outcome is not None
        return run.outcome, run.follower.tracker.trajectory if run.follower and run.follower.detours else None
