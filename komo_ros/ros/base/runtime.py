"""What the nodes add to rclpy so that they always answer: timers, worker threads, services and actions."""

import concurrent.futures
import contextlib
import threading
import time
from collections import OrderedDict, deque
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from action_msgs.msg import GoalInfo, GoalStatus, GoalStatusArray
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.clock import Clock, ClockType
from rclpy.qos import DurabilityPolicy, QoSProfile, qos_profile_action_status_default
from rclpy.task import Future

from komo_ros.common.errors import Failure, Status
from komo_ros.ros.base.from_messages import seconds
from komo_ros.ros.base.process import Process
from komo_ros.ros.tuning import TUNING

try:
    from rclpy.event_handler import EventHandler
except ImportError:  # Humble has other names
    from rclpy.qos_event import QoSEventHandler as EventHandler

if TYPE_CHECKING:  # it would load the planner into the fake hardware
    from komo_ros.supervisor.request import ActiveRequest, ActiveRequests

LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_T = TypeVar("_T")
DEEP = QoSProfile(depth=1000)  # the middleware's queues drop silently; those of the worker threads answer BUSY

# Serves a goal or a service's request. It is given an empty answer, and must always return one.
Serve = Callable[[Any, "ActiveRequest", Any], Awaitable[Any]]


def node_time(node: Any) -> float:
    """Return a node's time in seconds, which stands still while a simulator is paused."""
    return float(node.get_clock().now().nanoseconds) / 1e9


def wall_timer(node: Any, period: float, callback: Callable[[], None]) -> Any:
    """Return a timer that goes on while a simulator is paused."""
    return node.create_timer(period, callback, clock=Clock(clock_type=ClockType.STEADY_TIME))


def drop_event_handlers(node: Any) -> None:
    """Each topic's default warning of mismatched QoS is waited on anew at every spin, which slows every answer."""
    for handler in [waitable for waitable in node.waitables if isinstance(waitable, EventHandler)]:
        node.remove_waitable(handler)


def call_on(node: Any, work: Callable[[], _T]) -> _T:
    """Do some work on the thread that spins a node, whose entities must not come or go while it builds its wait set."""
    done = concurrent.futures.Future[_T]()

    def run() -> None:
        try:
            done.set_result(work())
        except Exception as error:
            done.set_exception(error)

    node.executor.create_task(run)
    return done.result()


def call_service(node: Any, client: Any, request: Any) -> Any:
    """Return a service's response, or None if none comes in time. The thread that spins the node must not call this."""
    answered = threading.Event()
    future = call_on(node, lambda: client.call_async(request))
    future.add_done_callback(lambda _: answered.set())
    if answered.wait(TUNING.ready_timeout):
        return future.result()
    client.remove_pending_request(future)
    return None


async def _outcome(future: Any) -> Any:
    """Return what some work returns, or raise what it raises."""
    value, error = await future
    try:
        if error is not None:
            raise error
        return value
    finally:
        del future, error  # the traceback holds this frame, and the cycle would keep all of the request


class WorkerThread:
    """One thread with a bounded queue. `wake` tells the executor that something it awaits is done."""

    def __init__(self, name: str, capacity: int, wake: Callable[[], None] = lambda: None) -> None:
        self._name, self._capacity, self._wake = name, capacity, wake
        self._queue: deque[tuple[Callable[[], Any], Any]] = deque()  # the first is running
        self._changed, self._ended = threading.Condition(), 0.0
        threading.Thread(target=self._work, name=name, daemon=True).start()

    def __len__(self) -> int:
        return len(self._queue)

    def last_work(self) -> float:
        """Return when it last had work, on the monotonic clock. That is now if it has some."""
        return time.monotonic() if self._queue else self._ended

    def _work(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._queue)
                work, future = self._queue[0]
            outcome: tuple[Any, Exception | None]
            try:
                outcome = work(), None
            except BaseException as error:  # a plugin's map may even call exit()
                outcome = None, error if isinstance(error, Exception) else RuntimeError(repr(error))
            with self._changed:
                self._ended = time.monotonic()
                self._queue.popleft()
                self._changed.notify_all()
                if not future.done():
                    future.set_result(outcome)
            del work, future, outcome
            with contextlib.suppress(Exception):  # the node may have shut down
                self._wake()

    def submit(self, work: Callable[[], object]) -> Any:
        """Queue `work`, and return a future of (value, error). A full queue raises BUSY."""
        with self._changed:
            if len(self._queue) > self._capacity:
                raise Failure(Status.BUSY, f"the {self._name} queue is full, with {self._capacity} request(s) waiting")
            self._queue.append((work, future := Future()))
            self._changed.notify_all()
        return future

    def _withdraw(self, future: Any, reason: str) -> None:
        with self._changed:
            self._queue = deque(each for index, each in enumerate(self._queue) if not index or each[1] is not future)
            if not future.done():
                future.set_result((None, Failure(Status.CANCELLED, reason)))
        self._wake()

    def run(self, work: Callable[[], _T], active: "ActiveRequest | None" = None) -> Awaitable[_T]:
        """Queue `work` now. Awaiting gives what it returns or raises, BUSY, or at once CANCELLED with `active`."""
        try:
            if active is not None:
                active.check()
            future = self.submit(work)
        except Failure as error:
            (future := Future()).set_result((None, error.with_traceback(None)))  # which would hold this future
        if active is not None:
            active.on_cancel = lambda: self._withdraw(future, active.cancel_reason)
        return _outcome(future)

    def catch_up(self) -> None:
        """Block until the work that is queued now has been done."""
        with self._changed:
            if self._queue:
                self._changed.wait_for(self._queue[-1][1].done)


def offer_service(process: Process, requests: "ActiveRequests", kind: Any, name: str, serve: Serve) -> None:
    """Offer a service that serves several requests at once."""

    async def answer(request: Any, response: Any) -> Any:
        response = await serve(request, active := requests.open(), response)
        requests.close(active)
        return response

    process.node.create_service(kind, name, answer, callback_group=ReentrantCallbackGroup(), qos_profile=DEEP)


class GoalAddress(NamedTuple):
    """What a cancel knows a goal by: its action's service, and a GoalInfo."""

    cancel_service: str
    info: Any


def is_cancelled_by(request: Any, info: Any) -> bool:
    """A cancel names the goal with its id, and those accepted until its stamp. With neither, it names all."""
    key, until = bytes(request.goal_info.goal_id.uuid), seconds(request.goal_info.stamp)
    return bytes(info.goal_id.uuid) == key or (seconds(info.stamp) <= until if until else not any(key))


class _Goal:
    def __init__(self, info: Any, active: "ActiveRequest") -> None:
        self.is_confirmed = False  # whether its client has shown that it has the acceptance
        self.info, self.active = info, active
        self.entry = GoalStatus(goal_info=info, status=GoalStatus.STATUS_EXECUTING)  # in each status message
        self.result: Any = None
        self.askers: list[tuple[Any, Any]] = []  # the response and header of each request that waits for the result


class ActionServer:
    """An action, served through the three services and two topics that ROS 2's action protocol consists of.

    It accepts every goal, since only a result can say what is wrong. `status` reads from a result whether its goal
    succeeded or was cancelled, and `feedback` gives a request's fields for the feedback.

    rclpy's ActionServer has two traits that its public interface cannot change. It takes cancels on the thread that
    also decodes goals, however large, and here the control process must take them. And it lists every goal that it
    remembers in each status message, which every client reads three times a goal: 12 ms, with ten seconds of goals sent
    back to back.

    rclpy's client drops an acceptance that comes while another of its threads is still sending the goal, and then waits
    for ever. So an acceptance is sent again if its client has neither asked for the result nor cancelled the goal.
    """

    def __init__(
        self,
        process: Process,
        requests: "ActiveRequests",
        kind: Any,
        name: str,
        serve: Serve,
        status: Callable[[Any], int | None] = lambda result: result.status.code,
        feedback: Callable[["ActiveRequest"], dict[str, Any]] = lambda active: active.progress._asdict(),
    ) -> None:
        self._status_of, self._feedback_of = status, feedback
        self._accepted: _Goal | None = None  # by the response that is sent next
        self._asked_for: _Goal | None = None  # likewise
        self._repeats: list[tuple[float, _Goal, Any, Any]] = []  # when each is due, with its response and header
        self._process, self._requests, self._kind, self._serve = process, requests, kind, serve
        self._running: dict[bytes, _Goal] = {}
        self._ended: OrderedDict[bytes, _Goal] = OrderedDict()
        self._listed: deque[_Goal] = deque(maxlen=TUNING.statuses_listed)
        self._lock, self._feedback_lock = threading.Lock(), threading.Lock()
        self._milestones = WorkerThread("feedback", 1)  # the executor may be decoding a large message
        node, group = process.node, ReentrantCallbackGroup()
        name = f"{node.resolve_topic_name(name)}/_action"
        self._statuses = node.create_publisher(GoalStatusArray, f"{name}/status", qos_profile_action_status_default)
        self._feedback = node.create_publisher(kind.Impl.FeedbackMessage, f"{name}/feedback", TUNING.feedback_depth)
        self._cancels = node.resolve_service_name(f"{name}/cancel_goal")
        process.cancel_services[self._cancels] = self._cancel
        results = node.create_service(
            kind.Impl.GetResultService, f"{name}/get_result", self._result, callback_group=group, qos_profile=DEEP
        )
        goals = node.create_service(
            kind.Impl.SendGoalService, f"{name}/send_goal", self._accept, callback_group=group, qos_profile=DEEP
        )
        # A service's callback is not given the header that addresses a response.
        self._send_response, goals.send_response = goals.send_response, self._send_acceptance
        self._send_result, results.send_response = results.send_response, self._answer_when_ended
        process.on_tick.append(self._tick)

    def _publish_statuses(self) -> None:
        goals = (*self._listed, *self._running.values())
        self._statuses.publish(GoalStatusArray(status_list=[goal.entry for goal in goals]))

    def _accept(self, request: Any, response: Any) -> Any:
        key, response.stamp = bytes(request.goal_id.uuid), self._process.node.get_clock().now().to_msg()
        with self._lock:
            response.accepted = key not in self._running and key not in self._ended
            if response.accepted:
                self._running[key] = self._accepted = goal = _Goal(
                    GoalInfo(goal_id=request.goal_id, stamp=response.stamp), self._requests.open()
                )
                goal.active.goal = GoalAddress(self._cancels, goal.info)
                goal.active.on_milestone = lambda: self._hurry_feedback(goal)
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
        result = await self._serve(request, goal.active, self._kind.Result())
        self._give_feedback(goal)
        status = self._status_of(result)
        with self._lock:
            cancelled = status == Status.CANCELLED and goal.entry.status == GoalStatus.STATUS_CANCELING
            failure = GoalStatus.STATUS_CANCELED if cancelled else GoalStatus.STATUS_ABORTED
            goal.entry.status = GoalStatus.STATUS_SUCCEEDED if status == Status.SUCCESS else failure
            self._ended[key] = self._running.pop(key)
            self._listed.append(goal)
            if len(self._ended) > TUNING.results_kept:
                self._ended.popitem(last=False)
            self._publish_statuses()
        goal.result = result
        self._answer_askers(goal)
        self._requests.close(goal.active)

    def _result(self, request: Any, response: Any) -> Any:
        key = bytes(request.goal_id.uuid)
        self._asked_for = self._running.get(key) or self._ended.get(key)
        return response

    def _answer_when_ended(self, response: Any, header: Any) -> None:
        """Keep a response for the goal's end. A callback that awaited it would answer a turn of the executor later."""
        goal, self._asked_for = self._asked_for, None
        if goal is None:
            self._send_result(response, header)
        else:
            goal.is_confirmed = True
            goal.askers.append((response, header))
            self._answer_askers(goal)

    def _answer_askers(self, goal: _Goal) -> None:
        while goal.result is not None and goal.askers:
            response, header = goal.askers.pop()
            response.result, response.status = goal.result, goal.entry.status
            try:
                self._send_result(response, header)
            except Exception as error:  # the client may have gone
                self._process.node.get_logger().error(f"a result was not sent: {error!r}", throttle_duration_sec=1.0)

    def _cancel(self, request: Any, response: Any) -> Any:
        key = bytes(request.goal_info.goal_id.uuid)
        with self._lock:
            for own, goal in self._running.items():
                if is_cancelled_by(request, goal.info):
                    goal.entry.status = GoalStatus.STATUS_CANCELING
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
        fields = self._kind.Feedback.get_fields_and_field_types()
        with self._feedback_lock:
            for motion in goal.active.take_motions():
                known = {**self._feedback_of(goal.active), **motion}
                if known.keys().isdisjoint(fields):  # this action's feedback tells only of milestones
                    continue
                feedback = self._kind.Feedback(**{name: known[name] for name in fields if name in known})
                self._feedback.publish(self._kind.Impl.FeedbackMessage(goal_id=goal.info.goal_id, feedback=feedback))

    def _hurry_feedback(self, goal: _Goal) -> None:
        if len(self._milestones) < 2:  # or the job that waits will send this one too
            self._milestones.submit(lambda: self._give_feedback(goal))

    def _tick(self) -> None:
        for goal in self._running.values():
            self._give_feedback(goal)
        self._repeat_acceptances()
