"""Running a trajectory while the rest of it is watched against the scene, and replanned if it gets blocked."""

import operator
from collections.abc import Callable, Iterator
from typing import NamedTuple

from komo_ros.collision.geometry.preparation import is_prepared, prepared
from komo_ros.collision.scene import Scene
from komo_ros.common.errors import Failure, Status
from komo_ros.common.memory import no_full_collections
from komo_ros.description.shapes import Mesh, PointCloud
from komo_ros.execution.follower import Follower
from komo_ros.execution.guard import Block, Terms, first_block, from_fork, terms_of
from komo_ros.execution.orders import Outcome
from komo_ros.execution.stand_ins import near_the_path, slow_shapes, with_placeholders
from komo_ros.planning.request import failed
from komo_ros.ros.controllers.measured import Measured
from komo_ros.ros.controllers.run import Run
from komo_ros.ros.controllers.runner import Runner
from komo_ros.ros.posed import Posed
from komo_ros.ros.runtime.calls import Call
from komo_ros.ros.runtime.lanes import Lane
from komo_ros.ros.runtime.settings import Settings
from komo_ros.ros.scene.server import SceneServer
from komo_ros.safety.curve import stretch
from komo_ros.safety.trajectory import Trajectory
from komo_ros.view.cell import Motion

_POLL = 0.005  # seconds


class _Checked(NamedTuple):
    """What the last check was made on."""

    trajectory: Trajectory
    scenes: tuple[Scene, ...]
    held: dict[str, float]
    slow: set[Mesh | PointCloud]  # these had stand-ins


def _explained(block: Block, boxed: list[str]) -> Block:
    is_box = any(f"'{name}'" in block.why for name in boxed)
    return block._replace(why=block.why + "; a box stood in for a shape that was not prepared yet" * is_box)


class Watching:
    """`execute` blocks, so it runs in a lane. The follower does not wait for it."""

    def __init__(self, settings: Settings, measured: Measured, scenes: SceneServer, runner: Runner) -> None:
        self._settings, self._measured, self._scenes, self._runner = settings, measured, scenes, runner
        self._replanning = Lane("replanning", 8, lambda: None)
        self._checked: _Checked | None = None
        self.motion: Motion | None = None  # the one that runs, or else the last
        self.call: Call | None = None  # of the one that runs

    def _check(
        self, posed: Posed, terms: Terms, trajectory: Trajectory, since: float, pause: Callable[[], None]
    ) -> Iterator[Block]:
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
                cropped, boxed = near_the_path(scene, slow, world.under(terms.rules), rest)
                if block := first_block(posed.planner.world(cropped, held), trajectory, since, pause, terms):
                    yield _explained(block, boxed)

    def _report(self, trajectory: Trajectory, block: Block) -> None:
        def tell(follower: Follower) -> None:
            if follower.tracker.trajectory is trajectory:
                follower.block(self._measured.now(), *block)

        self._runner.tell(tell)

    def _replan(self, posed: Posed, run: Run, head: Trajectory, running: Trajectory) -> None:
        scene, held = posed.within(self._scenes.watched()[-1]), self._measured.outside(posed.planner)
        result = posed.planner.plan(
            from_fork(posed.planner.world(scene, held), posed.request, head, running), cancel=run.done
        )
        self._runner.tell(lambda follower: follower.replanned(head, result.trajectory, result.message))

    def _watch(self, posed: Posed, terms: Terms, planned: Trajectory, run: Run) -> None:
        asked = None
        while not run.done.wait(_POLL):
            if (follower := run.follower) is None:
                continue
            head, trajectory = follower.head, follower.tracker.trajectory
            if follower.detours and self.motion is not None and self.motion.trajectory is not trajectory:
                self.motion = Motion(posed, trajectory)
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
        self, posed: Posed, trajectory: Trajectory, call: Call, replans: bool
    ) -> tuple[Outcome, Trajectory | None]:
        """Return once the robot rests. With the outcome comes what was run, if a new plan took over on the way."""
        self.motion, self.call = Motion(posed, trajectory), call
        try:
            with no_full_collections():  # a large message would set one off, and a stop would wait for it
                ending, run = self._execute(posed, trajectory, call, replans)
        except Exception as error:
            result = failed(error)
            self.motion = Motion(posed, trajectory, Outcome(result.status, result.message))
            raise
        finally:
            self.call = None
        self.motion = Motion(posed, run or trajectory, ending)
        return ending, run

    def _execute(
        self, posed: Posed, trajectory: Trajectory, call: Call, replans: bool
    ) -> tuple[Outcome, Trajectory | None]:
        links = self._runner.links_for(posed.planner, trajectory, call)
        planner, request = posed.planner, posed.request
        planned = planner.world(request.scene, self._measured.outside(planner))
        terms = terms_of(planned, planner.parameters.updated(request.parameters, "request"), trajectory)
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
