"""An action, served through the three services and two topics that ROS 2's action protocol consists of.

rclpy's ActionServer has two traits that its public interface cannot change. It takes cancels on the thread that also
decodes goals, however large, and a cancel must never wait. And it lists every goal that it remembers in each status
message, which every client reads three times a goal: 12 ms, with ten seconds of goals sent back to back.

rclpy's client drops an acceptance that comes while another of its threads is still sending the goal, and then waits
for ever. So an acceptance is sent again if its client has neither asked for the result nor cancelled the goal.
"""

import threading
import time
from collections import OrderedDict, deque
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple

from action_msgs.msg import GoalInfo, GoalStatus, GoalStatusArray
from action_msgs.srv import CancelGoal
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.qos import QoSProfile, qos_profile_action_status_default
from rclpy.task import Future

from komo_ros.common.errors import Status
from komo_ros.ros.base.from_messages import seconds
from komo_ros.ros.base.process import Process
from komo_ros.ros.tuning import TUNING
from komo_ros.supervisor.request import ActiveRequest, ActiveRequests

DEEP = QoSProfile(depth=1000)  # the middleware's queues drop silently; those of the worker threads answer BUSY


class _Goal:
    def __init__(self, info: Any, active: ActiveRequest) -> None:
        self.is_confirmed = False  # whether its client has shown that it has the acceptance
        self.info, self.active, self.status, self.answer = info, active, GoalStatus.STATUS_EXECUTING, Future()


class ActionAdapter(NamedTuple):
    """How a result says that its goal succeeded or was cancelled, and what fields a request has for the feedback."""

    status: Callable[[Any], int] = lambda result: result.status.code
    feedback: Callable[[ActiveRequest], dict[str, Any]] = lambda active: active.progress._asdict() | active.motion


_OWN = ActionAdapter()


class ActionServer:
    """Accepts every goal, since only a result can say what is wrong. So `serve` must always return one."""

    def __init__(
        self,
        process: Process,
        requests: ActiveRequests,
        kind: Any,
        name: str,
        serve: Callable[[Any, ActiveRequest], Awaitable[Any]],
        adapter: ActionAdapter = _OWN,
    ) -> None:
        self._adapter = adapter
        self._accepted: _Goal | None = None  # by the response that is sent next
        self._repeats: list[tuple[float, _Goal, Any, Any]] = []  # when each is due, with its response and header
        self._process, self._requests, self._kind, self._serve = process, requests, kind, serve
        self._running: dict[bytes, _Goal] = {}
        self._ended: OrderedDict[bytes, _Goal] = OrderedDict()
        self._listed: deque[_Goal] = deque(maxlen=TUNING.statuses_listed)
        self._lock = threading.Lock()
        node, group = process.node, ReentrantCallbackGroup()
        name = f"{node.resolve_topic_name(name)}/_action"
        self._statuses = node.create_publisher(GoalStatusArray, f"{name}/status", qos_profile_action_status_default)
        self._feedback = node.create_publisher(kind.Impl.FeedbackMessage, f"{name}/feedback", 10)
        cancels = node.resolve_service_name(f"{name}/cancel_goal")
        process.control_node.create_service(CancelGoal, cancels, self._cancel, qos_profile=DEEP)
        node.create_service(
            kind.Impl.GetResultService, f"{name}/get_result", self._result, callback_group=group, qos_profile=DEEP
        )
        goals = node.create_service(
            kind.Impl.SendGoalService, f"{name}/send_goal", self._accept, callback_group=group, qos_profile=DEEP
        )
        # A service's callback is not given the header that addresses a response.
        self._send_response, goals.send_response = goals.send_response, self._send_acceptance
        process.on_tick.append(self._tick)

    def _publish_statuses(self) -> None:
        goals = (*self._listed, *self._running.values())
        self._statuses.publish(
            GoalStatusArray(status_list=[GoalStatus(goal_info=g.info, status=g.status) for g in goals])
        )

    def _accept(self, request: Any, response: Any) -> Any:
        key, response.stamp = bytes(request.goal_id.uuid), self._process.node.get_clock().now().to_msg()
        with self._lock:
            response.accepted = key not in self._running and key not in self._ended
            if response.accepted:
                self._running[key] = self._accepted = goal = _Goal(
                    GoalInfo(goal_id=request.goal_id, stamp=response.stamp), self._requests.open()
                )
                self._process.executor.create_task(self._run, key, goal, request.goal)
                self._publish_statuses()
        return response

    def _send_acceptance(self, response: Any, header: Any) -> None:
        goal, self._accepted = self._accepted, None
        if goal is not None:
            self._repeats += [(time.monotonic() + delay, goal, response, header) for delay in TUNING.acceptance_repeats]
        self._send_response(response, header)

    def _repeat_acceptances(self) -> None:
        now, waiting = time.monotonic(), [each for each in self._repeats if not each[1].is_confirmed]
        self._repeats = [each for each in waiting if each[0] > now]
        for due, _, response, header in waiting:
            if due <= now:
                self._send_response(response, header)

    async def _run(self, key: bytes, goal: _Goal, request: Any) -> None:
        result = await self._serve(request, goal.active)
        self._give_feedback(goal)
        status = self._adapter.status(result)
        with self._lock:
            cancelled = status == Status.CANCELLED and goal.status == GoalStatus.STATUS_CANCELING
            failure = GoalStatus.STATUS_CANCELED if cancelled else GoalStatus.STATUS_ABORTED
            goal.status = GoalStatus.STATUS_SUCCEEDED if status == Status.SUCCESS else failure
            self._ended[key] = self._running.pop(key)
            self._listed.append(goal)
            if len(self._ended) > TUNING.results_kept:
                self._ended.popitem(last=False)
            self._publish_statuses()
        goal.answer.set_result(result)
        self._requests.close(goal.active)
        self._process.executor.wake()

    async def _result(self, request: Any, response: Any) -> Any:
        key = bytes(request.goal_id.uuid)
        if goal := self._running.get(key) or self._ended.get(key):
            goal.is_confirmed = True
            response.result = await goal.answer
            response.status = goal.status
        return response

    def _cancel(self, request: Any, response: Any) -> Any:
        """Cancel the goal with that id, and those accepted until that stamp. With neither, cancel all."""
        key, until = bytes(request.goal_info.goal_id.uuid), seconds(request.goal_info.stamp)
        with self._lock:
            for own, goal in self._running.items():
                if own == key or (seconds(goal.info.stamp) <= until if until else not any(key)):
                    goal.status = GoalStatus.STATUS_CANCELING
                    goal.is_confirmed |= own == key
                    goal.active.cancel(f"the goal was cancelled in the {goal.active.progress.phase} phase")
                    response.goals_canceling.append(goal.info)
            if response.goals_canceling:
                self._publish_statuses()
            elif any(key):
                response.return_code = (
                    response.ERROR_GOAL_TERMINATED if key in self._ended else response.ERROR_UNKNOWN_GOAL_ID
                )
        return response

    def _give_feedback(self, goal: _Goal) -> None:
        known, fields = self._adapter.feedback(goal.active), self._kind.Feedback.get_fields_and_field_types()
        feedback = self._kind.Feedback(**{name: known[name] for name in fields if name in known})
        self._feedback.publish(self._kind.Impl.FeedbackMessage(goal_id=goal.info.goal_id, feedback=feedback))

    def _tick(self) -> None:
        for goal in self._running.values():
            self._give_feedback(goal)
        self._repeat_acceptances()
