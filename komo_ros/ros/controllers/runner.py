"""The node's controllers, and getting a run under way on them."""

import contextlib
import gc
import importlib.util
import time
from collections.abc import Callable, Iterator, Sequence

from rclpy.clock import Clock, ClockType

from komo_ros.common.errors import Failure, InvalidInput, Status
from komo_ros.execution.controllers import Controller, serving
from komo_ros.execution.follower import Follower
from komo_ros.execution.orders import Tolerances
from komo_ros.planning.planner import Planner
from komo_ros.ros.controllers.links import Link, TopicLink
from komo_ros.ros.controllers.measured import Measured
from komo_ros.ros.controllers.run import Run
from komo_ros.ros.runtime.calls import Call
from komo_ros.ros.runtime.process import Process
from komo_ros.ros.runtime.settings import Settings
from komo_ros.safety.trajectory import Trajectory

_TICK = 0.01  # seconds
_PATIENCE = 1.5  # seconds for a controller that has just started to be heard of, and for the robot to settle


class Runner:
    """The only one to command the controllers. It runs one trajectory at a time."""

    def __init__(
        self, process: Process, settings: Settings, measured: Measured, controllers: Sequence[Controller]
    ) -> None:
        self._settings, self._measured, self._controllers = settings, measured, controllers
        self._reflex = process.reflex
        self._run: Run | None = None
        self._links: dict[Controller, Link] = {}
        has_actions = importlib.util.find_spec("control_msgs") is not None
        for controller in controllers:
            if controller.action and has_actions:
                from komo_ros.ros.controllers.actions import ActionLink

                self._links[controller] = ActionLink(process, controller, measured.take_feedback)
            elif controller.topic:
                self._links[controller] = TopicLink(process, controller)
                if controller.action:
                    process.node.get_logger().warning(
                        f"control_msgs is not installed, so '{controller.name}' is commanded on its topic"
                    )
        self._timer = process.reflex.create_timer(_TICK, self._tick, clock=Clock(clock_type=ClockType.STEADY_TIME))
        self._timer.cancel()

    def _tick(self) -> None:
        if (run := self._run) is None:
            self._timer.cancel()
        else:
            run.tick()

    def tell(self, news: Callable[[Follower], None]) -> None:
        """From any thread: tell the running follower something, and let it act at once."""
        if (run := self._run) is not None:
            run.post(news)
            self._reflex.executor.create_task(run.tick)

    def _await(self, lacking: Callable[[], str], call: Call) -> None:
        deadline = time.monotonic() + _PATIENCE
        while why := lacking():
            if time.monotonic() > deadline:
                raise Failure(Status.EXECUTION_FAILED, why)
            call.event.wait(_TICK)
            call.check()

    def links_for(self, planner: Planner, trajectory: Trajectory, call: Call) -> list[Link]:
        """Return the controllers of a trajectory, once they listen and the robot rests. It blocks."""
        controllers = serving(self._controllers, trajectory)
        for controller in controllers:
            if controller not in self._links:
                raise Failure(
                    Status.EXECUTION_FAILED,
                    f"controller '{controller.name}' needs control_msgs, which is not installed",
                )
        links, moving = (
            [self._links[controller] for controller in controllers],
            "execution must start at rest, and the robot is not seen to rest",
        )
        self._await(lambda: "; ".join(filter(None, (link.missing() for link in links))), call)
        if not self._measured.now():
            raise Failure(Status.EXECUTION_FAILED, "use_sim_time is set, and no time has come on /clock")
        self._await(
            lambda: "" if self._measured.readings(planner).at_rest(planner.kinematics.limits.velocity) else moving, call
        )
        return links

    @contextlib.contextmanager
    def running(
        self, planner: Planner, links: Sequence[Link], trajectory: Trajectory, call: Call, replans: bool
    ) -> Iterator[Run]:
        """Begin a run. Leaving the block waits for its outcome, and if that is by an exception stops it first."""
        if not (replaces := self._settings["can_replace_trajectory"]):
            if replans:
                raise InvalidInput("replan needs to replace a running trajectory, and can_replace_trajectory is false")
            for link in (link for link in links if not link.answers):
                raise Failure(
                    Status.EXECUTION_FAILED,
                    f"nothing could stop '{link.controller.name}': can_replace_trajectory is false, and its topic has "
                    "no cancel; name a controller with an action, and install control_msgs",
                )
        tolerances = Tolerances(*(self._settings[name] for name in Tolerances._fields))
        self._run = run = Run(planner, links, self._measured, call)
        call.on_cancel = lambda: self.tell(lambda _: None)

        def begin() -> None:
            self._timer.reset()
            run.begin(trajectory, tolerances, replans, replaces)

        thresholds = gc.get_threshold()
        gc.set_threshold(thresholds[0], 1, 2**30)  # a full collection halts every thread, for longer in a larger scene
        self._reflex.executor.create_task(begin)
        try:
            yield run
        except Exception as error:
            why = f"the robot was told to stop: {error}"
            self.tell(lambda follower: follower.stop(Status.EXECUTION_FAILED, why))
        finally:
            run.done.wait()
            self._run = None
            gc.set_threshold(*thresholds)
