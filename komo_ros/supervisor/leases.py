"""Which request has which joints, in the order in which they came, and where each has promised to leave them.

A goal is planned with the other groups where the goals ahead of it will leave them. So it can run once those are done,
at the latest. If such a promise is broken, as by a cancel, the goals that relied on it are planned again.
"""

import contextlib
import enum
import math
import threading
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Protocol

from komo_ros.collision.scene import Scene
from komo_ros.common.errors import Failure, Status
from komo_ros.description.model import Controller
from komo_ros.execution.commands import sharing_none
from komo_ros.planning.base.request import Result
from komo_ros.supervisor.joined_motions import PlannedMotion, end_positions
from komo_ros.supervisor.request import ActiveRequest
from komo_ros.supervisor.reservations import Reservation, WholeRobot
from komo_ros.supervisor.tuning import TUNING


class JointsInUse(Failure):
    """Another request has a joint or a controller that this one needs."""


class StateSource(Protocol):
    """The measured joints."""

    def outside(self, joint_names: Sequence[str]) -> dict[str, float]:
        """Return the last positions of all other joints, however old."""


class PlanAgain(Exception):
    """A motion has not begun, and its plan is out of date."""


class LeaseState(enum.Enum):
    """What a request that has joints is doing."""

    PLANNING = enum.auto()
    BLOCKED = enum.auto()  # its plan has failed, perhaps only since another group is in the way
    PLANNED = enum.auto()
    SERVOING = enum.auto()


class Lease:
    """One request's joints, from before its plan until its answer. `name` is what other goals call it."""

    def __init__(self, active: ActiveRequest, joints: Collection[str], name: str, state: LeaseState) -> None:
        self.active, self.joints, self.name, self.state = active, frozenset(joints), name, state
        self.planned: list[Reservation] = []  # one for each motion that is not done
        self.reserved: list[Reservation] = []  # that run, or are about to
        self.assumed: dict[str, float] = {}  # the other joints, as its plan has them
        self.has_begun = False  # whether a motion of that plan has been reserved
        self.is_staged = False  # whether it has left its start for a staging point, and may still go back
        self.is_stale = False  # whether it must be planned again
        self.is_disturbed = False  # whether it has waited, or another group has moved, since it was planned
        self.changed_objects: dict[str, str] = {}  # that other goals have attached or detached since it came, and which
        self.outdated_plans = 0  # in a row, that were blocked when their turn came
        self.came = self.planned_at = time.monotonic()
        self.patient_until = self.came + TUNING.rest_time  # a goal that comes before then may still make room for it

    @property
    def is_undecided(self) -> bool:
        """Whether it is about to get a plan, which those behind it must not get in the way of."""
        return self.state is LeaseState.PLANNING or (
            self.state is LeaseState.PLANNED and self.is_stale and not self.has_begun
        )

    def plan_again(self) -> PlanAgain:
        """Keep its place for a new plan, and return what to raise."""
        self.is_stale, self.has_begun = True, False
        return PlanAgain()


def _names(leases: Iterable[Lease]) -> str:
    """Return whom a goal waits for, or nothing."""
    return " and ".join(dict.fromkeys(lease.name for lease in leases))


class Leases:
    """Any thread may use it. `queue` is replaced whole, under the `lock`, and `version` counts all changes under it."""

    def __init__(
        self,
        whole: WholeRobot,
        controllers: Callable[[], Sequence[Controller]],
        states: StateSource,
        arrival_tolerance: Callable[[], float],
    ) -> None:
        self.whole, self._controllers, self._states, self.tolerance = whole, controllers, states, arrival_tolerance
        self.queue: tuple[Lease, ...] = ()
        self.lock, self.version = threading.RLock(), 0
        self._released: dict[str, tuple[float, str]] = {}  # when each joint last was, and by whom

    def commanded(self, joints: Collection[str]) -> set[str]:
        """Return some joints and all that share a controller with them, since that runs one trajectory at a time."""
        preferred = self._controllers()
        serving = [sharing_none(preferred, some) for some in ([*joints], *([name] for name in joints))]
        return {*joints, *(name for controllers in serving for each in controllers for name in each.joints)}

    def _why_busy(self, joints: Collection[str]) -> str:
        """Return why some joints cannot be had now, or nothing."""
        for lease in self.queue:
            if shared := lease.joints.intersection(joints):
                why = f"has '{min(shared)}'"
            elif not self.commanded(joints).isdisjoint(self.commanded(lease.joints)):
                why = "uses the same controller"
            else:
                continue
            if lease.state is LeaseState.SERVOING:
                return f"{lease.name} {why}; stop it first"
            return f"another goal is executing, and {why}; cancel it, or wait for its result"
        return ""

    @contextlib.contextmanager
    def taken(
        self, active: ActiveRequest, joints: Collection[str], state: LeaseState = LeaseState.PLANNING
    ) -> Iterator[Lease]:
        """Keep some joints for a request. It gets BUSY if another has one of them, or their controller."""
        sizes = {name: len(own) for name, own in self.whole.kinematics.robot.groups.items() if {*own} <= {*joints}}
        name = max(sizes, key=sizes.__getitem__, default=", ".join(joints))
        lease = Lease(
            active, joints, f"the {'servo on' if state is LeaseState.SERVOING else 'goal of'} '{name}'", state
        )
        with self.lock:
            if why := self._why_busy(joints):
                raise JointsInUse(Status.BUSY, why)
            self.queue, self.version = (*self.queue, lease), self.version + 1
        try:
            yield lease
        finally:
            self._release(lease)

    def _release(self, lease: Lease) -> None:
        with self.lock:
            lease.planned, now = [], time.monotonic()
            self.announce(lease)
            self.queue = tuple(each for each in self.queue if each is not lease)
            if lease.state is not LeaseState.BLOCKED:
                self._released |= dict.fromkeys(lease.joints, (now, lease.name))
                for other in self.queue:
                    other.patient_until = now + TUNING.rest_time if other.came > lease.came else other.patient_until

    def ahead_of(self, lease: Lease) -> tuple[Lease, ...]:
        """Return those that have the right of way."""
        return (queue := self.queue)[: queue.index(lease)]

    def reservations(self) -> list[Reservation]:
        """Return those of all motions that run, or are about to."""
        return [reservation for lease in self.queue for reservation in lease.reserved]

    def promised(self, leases: Iterable[Lease]) -> dict[str, float]:
        """Return where the motions that run, and all that some leases have planned, will leave their joints."""
        motions = [*self.reservations(), *(each for lease in leases for each in lease.planned)]
        return {name: value for each in motions for name, value in end_positions(each.trajectory).items()}

    def promised_to(self, lease: Lease) -> dict[str, float]:
        """Return that for the other joints, by the leases that are ahead of one."""
        return {name: value for name, value in self.promised(self.ahead_of(lease)).items() if name not in lease.joints}

    def moved_since_plan(self, lease: Lease, joints: Collection[str]) -> set[str]:
        """Return those of some joints that will now be left elsewhere than a lease's plan has them."""
        with self.lock:
            expected, tolerance = self._states.outside(()) | self.promised_to(lease), self.tolerance()
        known = (name for name in joints if name in lease.assumed and name in expected)
        return {name for name in known if abs(expected[name] - lease.assumed[name]) > tolerance}

    def announce(self, source: Lease) -> None:
        """Under the lock: a lease's motions have changed, so find the plans that this makes stale.

        One that has begun, or is ahead, stands unless the joints that carry it end elsewhere. Its path is checked.
        """
        self.version += 1
        for other in (each for each in self.queue if each is not source):
            other.is_disturbed, moved = True, self.moved_since_plan(other, source.joints)
            relies = source in self.ahead_of(other) and not other.has_begun
            other.is_stale |= bool(moved if relies else moved & self.whole.carriers(other.joints))

    def begin_plan(self, lease: Lease) -> dict[str, float]:
        """Return where other goals will leave their joints, for a plan to assume."""
        lease.active.waiting_for = ""
        with self.lock:
            lease.state, self.version = LeaseState.PLANNING, self.version + 1
            lease.is_stale = lease.is_disturbed = lease.has_begun = False
            promised = self.promised_to(lease)
            lease.assumed = self._states.outside([*lease.joints]) | promised
        return promised

    def end_plan(self, lease: Lease, motions: Sequence[PlannedMotion] | None) -> None:
        """Promise the motions of a plan. A lease whose plan failed lets all others go first."""
        with self.lock:
            lease.state = LeaseState.BLOCKED if motions is None else LeaseState.PLANNED
            lease.planned_at = time.monotonic()
            lease.planned = [Reservation(lease.name, [each.resolved], each.trajectory) for each in motions or ()]
            self.announce(lease)
            self.queue = tuple(sorted(self.queue, key=lambda each: each.state is LeaseState.BLOCKED))

    def _may_make_room(self, lease: Lease, joints: Collection[str]) -> str:
        """Return whose goal may yet move one of these joints. No two wait for each other, and none waits for ever."""
        goals = [each for each in self.queue if each.state in (LeaseState.PLANNING, LeaseState.PLANNED)]
        goals += [each for each in self.queue if each.is_staged and not lease.is_staged]
        if early := [each for each in goals if each.came < lease.patient_until and not each.joints.isdisjoint(joints)]:
            return _names(early)
        released, name = max((self._released.get(joint, (-math.inf, "")) for joint in joints), default=(-math.inf, ""))
        return name if time.monotonic() < min(lease.patient_until, released + TUNING.rest_time) else ""

    def wait_for_room(self, lease: Lease, scene: Scene, failed: Result) -> bool:
        """If another group is what made a plan fail, wait for that to change. Return whether to plan again.

        A group counts as resting once its goal has ended, unless the next follows within a moment. A servo's group
        does if it stands for a moment.
        """
        if not failed.contact:
            return False
        joints, has_waited = self.whole.joints_moving(scene, *failed.contact) - lease.joints, False
        servos = [each for each in self.queue if each.state is LeaseState.SERVOING and each.joints & joints]
        of_goals = joints.difference(*(each.joints for each in servos))
        while whom := self._may_make_room(lease, of_goals):
            if self.moved_since_plan(lease, of_goals):
                return True
            has_waited = True
            lease.active.wait_for(whom)
            lease.active.pause()
        while servos and time.monotonic() < lease.planned_at + TUNING.servo_replan_period:
            lease.active.wait_for(_names(servos))
            lease.active.pause()
        return has_waited or (bool(servos or lease.is_disturbed) and bool(self.moved_since_plan(lease, joints)))

    def note_change(self, lease: Lease, name: str) -> None:
        """Let the other sequences know that this one attaches or detaches an object."""
        for other in self.queue:
            if other is not lease:
                other.is_disturbed, other.changed_objects[name] = True, lease.name

    def wait_until_still(self, lease: Lease, joints: Collection[str]) -> Mapping[str, float]:
        """Wait until no other goal moves one of these joints, and return where all the others are."""
        while whom := _names(
            other for other in self.queue if any(not {*joints}.isdisjoint(each.joints) for each in other.reserved)
        ):
            lease.active.wait_for(whom)
            lease.active.pause()
        lease.active.wait_for("")
        if lease.is_stale:
            raise lease.plan_again()
        return self._states.outside([*lease.joints])
