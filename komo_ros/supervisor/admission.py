"""When a planned motion may begin: once it is proven clear of all that runs, and of all that came before it.

Being clear of what runs keeps the groups apart. Being clear of what is planned ahead of it in the queue means that
nothing ever blocks the first in the queue for long, so there is no deadlock and no goal starves. A servo's future is
not known, so it is told what the motion may sweep, and the motion begins once it has confirmed that it keeps out.
"""

import contextlib
import itertools
import operator
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import NamedTuple, Protocol

from komo_ros.collision.geometry.bvh_cache import CancelCheck
from komo_ros.collision.scene import Obstacle, Scene, index_of
from komo_ros.common.errors import Failure, Status
from komo_ros.supervisor.joined_motions import JoinedMotions
from komo_ros.supervisor.leases import Lease, Leases, LeaseState, StateSource
from komo_ros.supervisor.request import ActiveRequest
from komo_ros.supervisor.reservations import Conflict, Reservation, led_in, merged
from komo_ros.supervisor.swept_volume import Sweep, SweptBoxes
from komo_ros.supervisor.tuning import TUNING


class SceneSource(Protocol):
    """The planning scene. An update replaces `scene` whole."""

    scene: Scene

    def current_and_pending(self) -> tuple[Scene, Scene]:
        """Return at once the scene, and what the updates that still wait will make of it."""

    def change(self, changed: Callable[[Scene], Scene]) -> None:
        """Replace the scene by one that has all the same things in it, and perhaps more."""


def seen_by(reservations: Iterable[Reservation], live: Scene) -> Scene:
    """Return the node's scene with all that the requests of some motions add to it."""
    return merged([request.within(live) for each in reservations for request in each.requests])


class _Offer(NamedTuple):
    volume: SweptBoxes
    held: Sequence[Obstacle]  # that it was made with


class ServoLease:
    """The servo's joints, and the swept volumes that it must keep out of. One thread at a time may ask for those."""

    def __init__(self, lease: Lease, admission: "Admission") -> None:
        self.lease, self._admission = lease, admission
        self._offers: dict[Reservation, _Offer] = {}
        self._sweeps: tuple[Sweep, ...] = ()
        self._confirmed: frozenset[int] = frozenset()

    def sweeps(self) -> tuple[Sweep, ...]:
        """Return what the other groups may still sweep. It is the same tuple for as long as nothing changes."""
        reserved, held = self._admission.leases.reservations(), index_of(self._admission.scenes.scene).held
        offers = dict(self._offers)
        for each in reserved:
            if each not in offers or [*map(id, offers[each].held)] != [*map(id, held)]:
                volume = self._admission.swept_volume(each, reserved, self.lease.joints)
                offers[each] = _Offer(volume, held)
        found = {each: offer.volume.sweep(reserved) for each, offer in offers.items()}
        self._offers = {each: offer for each, offer in offers.items() if each in reserved or found[each].obstacles}
        sweeps = tuple(found[each] for each in self._offers)
        if len(sweeps) != len(self._sweeps) or not all(map(operator.is_, sweeps, self._sweeps)):
            self._sweeps = sweeps
        return self._sweeps

    def confirm(self, numbers: Iterable[int]) -> None:
        """From any thread: the servo's commands are clear of these sweeps, and will be while they are listed."""
        self._confirmed = self._confirmed.union(numbers) & {offer.volume.number for offer in self._offers.values()}

    def has_accepted(self, reservation: Reservation) -> bool:
        """Return whether the servo keeps out of a motion's way."""
        offer = self._offers.get(reservation)
        return offer is not None and offer.volume.number in self._confirmed


class _Attempts:
    """Tries to reserve one motion. What it has found is kept, so that waiting costs next to nothing."""

    def __init__(self, admission: "Admission", lease: Lease, new: Reservation, check_cancel: CancelCheck) -> None:
        self._admission, self._leases, self._lease = admission, admission.leases, lease
        self._new, self._check_cancel = new, check_cancel
        self._crosses: dict[Reservation, bool] = {}  # for each motion that is planned ahead of it
        self._conflict: tuple[Scene, Conflict] | None = None

    def _crosses_plan(self, planned: Reservation) -> bool:
        """Compare it with a motion that has not begun, in the state and the scene that this will have."""
        if planned not in self._crosses:
            requests = [each.request for each in (*planned.requests, *self._new.requests)]
            state, scene = requests[0].start, merged([each.scene for each in requests])
            assert isinstance(state, dict)
            found = self._leases.whole.conflict(scene, state, self._new, [planned], self._check_cancel)
            self._crosses[planned] = found is not None
        return self._crosses[planned]

    def _ahead(self) -> str:
        """Return who came first, and must go first."""
        for other in self._leases.ahead_of(self._lease):
            begun = {id(request) for each in other.reserved for request in each.requests}
            waiting = [each for each in other.planned if id(each.requests[0]) not in begun]
            if other.is_undecided or any(map(self._crosses_plan, reversed(waiting))):
                return other.name
        return ""

    def _running(self) -> str:
        """Return whose motion, of those that run, it is not proven clear of."""
        leases, new, live = self._leases, self._new, self._admission.scenes.scene
        others = [each for each in leases.reservations() if each.joints != new.joints]
        if (servo := self._admission.servo) and self._admission.upsets_servo(new, servo.lease.joints):
            return servo.lease.name
        if sharing := [each for each in others if leases.commanded(each.joints) & leases.commanded(new.joints)]:
            return sharing[0].owner
        scene, conflict = self._conflict or (None, None)
        if not (scene is live and conflict and all(r in others and r.passed <= t for r, t in conflict.times.items())):
            state, scene = self._admission.states.outside(()), seen_by([new, *others], live)
            conflict = leases.whole.conflict(scene, state, new, others, self._check_cancel)
            self._conflict = (live, conflict) if conflict else None
        return " and ".join(dict.fromkeys(each.owner for each in conflict.times)) if conflict else ""

    def reserve(self) -> str:
        """Reserve the motion, or return whom it must wait for. A new plan in mid-motion need not queue."""
        leases, lease, is_replan = self._leases, self._lease, bool(self._new.replan_count)
        while True:
            version = leases.version
            if lease.is_stale and not is_replan:
                raise lease.plan_again()
            if whom := ("" if is_replan else self._ahead()) or self._running():
                return whom
            with leases.lock:
                if version == leases.version:
                    lease.reserved, lease.has_begun = [*lease.reserved, self._new], True
                    leases.announce(lease)
                    return ""


class Admission:
    """Its methods block while a motion must wait, so each request calls them from a thread of its own."""

    def __init__(self, leases: Leases, states: StateSource, scenes: SceneSource) -> None:
        self.leases, self.states, self.scenes = leases, states, scenes
        self.servo: ServoLease | None = None
        self._numbers = itertools.count(1)

    def swept_volume(
        self, reservation: Reservation, beside: Sequence[Reservation], joints: Collection[str]
    ) -> SweptBoxes:
        """Return a motion's swept volume as the group with these joints meets it."""
        scene, state = seen_by([reservation], self.scenes.scene), self.states.outside(())
        return SweptBoxes(next(self._numbers), self.leases.whole, scene, state, reservation, beside, joints)

    def sweeps_around(self, joints: Collection[str]) -> list[Sweep]:
        """Return what the motions that neither have nor carry some joints may still sweep."""
        moving = self.leases.whole.carriers(joints).union(joints)
        others = [each for each in self.leases.reservations() if moving.isdisjoint(each.joints)]
        return [self.swept_volume(each, others, joints).sweep(others) for each in others]

    def upsets_servo(self, reservation: Reservation, joints: Collection[str]) -> bool:
        """Return whether a motion cannot run beside a servo on these joints, wherever the two go."""
        whole = self.leases.whole
        carries = not whole.carriers(joints).isdisjoint(reservation.joints)
        return carries or whole.is_disturbed(seen_by([reservation], self.scenes.scene), reservation, joints)

    @contextlib.contextmanager
    def servoing(self, active: ActiveRequest, joints: Collection[str]) -> Iterator[ServoLease]:
        """Keep some joints for the servo."""
        with contextlib.ExitStack() as stack:
            with self.leases.lock:
                if self.servo is not None:
                    raise Failure(Status.BUSY, f"{self.servo.lease.name} is running; stop it first")
                lease = stack.enter_context(self.leases.taken(active, joints, LeaseState.SERVOING))
                if upsetting := [each for each in self.leases.reservations() if self.upsets_servo(each, joints)]:
                    raise Failure(Status.BUSY, f"{upsetting[0].owner} cannot run beside a servo on these joints")
                self.servo = ServoLease(lease, self)
            try:
                yield self.servo
            finally:
                self.servo = None

    def _servo_to_wait_for(self, reservation: Reservation) -> Lease | None:
        """Let a reserved motion run, unless there is a servo that has not accepted it."""
        with self.leases.lock:
            servo = self.servo
            reservation.is_running = servo is None or servo.has_accepted(reservation)
            return None if servo is None or reservation.is_running else servo.lease

    @contextlib.contextmanager
    def reserved(self, lease: Lease, run: JoinedMotions) -> Iterator[Reservation]:
        """Wait until a motion may begin, and keep its way until the block is left. This may raise `PlanAgain`."""
        requests, active = [motion.resolved for motion in run.motions], run.active
        new = Reservation(lease.name, requests, led_in(requests[0].planner, run.trajectory, self.states.outside(())))
        attempts = _Attempts(self, lease, new, active.check)
        try:
            while whom := attempts.reserve():
                lease.is_disturbed = True
                active.wait_for(whom)
                active.pause()
            offered = time.monotonic()
            while servo := self._servo_to_wait_for(new):
                is_due = time.monotonic() > offered + TUNING.servo_replan_period
                if is_due and self.leases.moved_since_plan(lease, servo.joints):
                    raise lease.plan_again()
                lease.is_disturbed = True
                active.wait_for(servo.name)
                active.pause()
            active.wait_for("")
            yield new
            with self.leases.lock:
                lease.planned = [each for each in lease.planned if id(each.requests[0]) not in map(id, requests)]
        finally:
            with self.leases.lock:
                lease.reserved = [each for each in lease.reserved if each.joints != new.joints]
                self.leases.announce(lease)

    def reserve_replan(self, lease: Lease, new: Reservation, is_wanted: Callable[[], bool]) -> str:
        """Reserve a new plan of a motion that runs, for as long as that does. Return nothing, or whom it would meet."""
        if whom := _Attempts(self, lease, new, lambda: None).reserve():
            return whom
        while (servo := self._servo_to_wait_for(new)) and is_wanted():
            time.sleep(TUNING.poll_period)
        with self.leases.lock:
            if servo or not is_wanted():
                lease.reserved = [each for each in lease.reserved if each is not new]
        return servo.name if servo else ""
