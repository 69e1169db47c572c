"""A staging point, where an arm waits for a goal that another arm is on its way to: just outside that arm's way.

Choosing the point proves nothing. The motions to it and from it are planned, validated and admitted like any other.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from komo_ros.collision.product_ccd import PathConflict
from komo_ros.common.errors import Status
from komo_ros.planning.base.request import JointGoal, Result
from komo_ros.supervisor.admission import Admission
from komo_ros.supervisor.joined_motions import end_positions
from komo_ros.supervisor.leases import Lease, Leases, PlanAgain
from komo_ros.supervisor.path_check import earliest_fault
from komo_ros.supervisor.request import ActiveRequest, ResolvedRequest
from komo_ros.supervisor.reservations import Reservation, constrains_the_way, merged
from komo_ros.supervisor.tuning import TUNING
from komo_ros.trajectory.trajectory import Trajectory


class StagingRequest(ActiveRequest):
    """The motion to a staging point, which the feedback does not show. It is left out if it would have to wait."""

    def __init__(self, parent: ActiveRequest) -> None:
        super().__init__()
        self.goal = parent.goal
        parent.on_cancel = lambda: self.cancel(parent.cancel_reason)
        parent.check()

    def wait_for(self, whom: str) -> None:
        if whom:
            raise PlanAgain


class Occupants(NamedTuple):
    """The motions that take other groups into a goal, and the seconds that they still need at full speed."""

    motions: Sequence[Reservation]
    seconds: float


def _may_stop_on_the_way(resolved: ResolvedRequest) -> bool:
    request = resolved.request
    return resolved.may_replan and not (request.sequence or constrains_the_way(request) or resolved.parameters.duration)


def occupants(leases: Leases, lease: Lease, resolved: ResolvedRequest, result: Result) -> Occupants | None:
    """Return the motions that a failed plan must wait for, if there is time to move towards its goal meanwhile."""
    if result.status != Status.GOAL_IN_COLLISION or not result.contact or not _may_stop_on_the_way(resolved):
        return None
    joints = leases.whole.joints_moving(resolved.request.scene, *result.contact) - lease.joints
    ahead = [other for other in leases.ahead_of(lease) if other.joints & joints]
    motions = [each for other in ahead for each in other.planned]
    passed = max((each.passed for other in ahead for each in other.reserved), default=0.0)
    seconds = sum(each.trajectory.duration for each in motions) - passed
    is_carried = not joints.isdisjoint(leases.whole.carriers(lease.joints))
    return None if is_carried or seconds < TUNING.least_staging_time else Occupants(motions, seconds)


class Staging:
    """Plans between a motion's `start`, its staging `point` and its `end`. The `direct` plan ignores the occupants."""

    def __init__(self, admission: Admission, lease: Lease, resolved: ResolvedRequest, direct: Trajectory) -> None:
        assert isinstance(resolved.request.start, dict)
        self._admission, self._active, self._resolved, self._direct = admission, lease.active, resolved, direct
        self._state, self._carriers = resolved.request.start, admission.leases.whole.carriers(lease.joints)
        self.start = self.point = self._at(direct.times[0])
        self.end = end_positions(direct)

    def _at(self, time: float) -> dict[str, float]:
        return dict(zip(self._direct.joint_names, self._direct.sample(time).tolist(), strict=True))

    def find_point(self, others: Occupants) -> bool:
        """Go along the direct plan while it is well clear of the others, and they move. Return whether that is far."""
        direct, request, whole = self._direct, self._resolved.request, self._admission.leases.whole
        margin, first = TUNING.staging_margin + self._resolved.parameters.required_clearance, float(direct.times[0])
        scene = merged([request.scene, *(each.requests[0].request.scene for each in others.motions)])

        def conflict_in(part: Trajectory) -> PathConflict | None:
            pairs = (whole.paths(scene, self._state, [part, each.trajectory], margin) for each in others.motions)
            return next(filter(None, (each.conflict(0.0, margin, self._active.check) for each in pairs)), None)

        if request.goal is None:  # a stored plan, whose points are sent unchanged
            return False
        time, _ = earliest_fault(conflict_in, direct, first, first + min(direct.duration, others.seconds), None)
        self.point = self._at(time)
        return time - first >= TUNING.least_staging_share * direct.duration

    def plan(
        self, start: dict[str, float], goal: dict[str, float], promised: Mapping[str, float]
    ) -> tuple[ResolvedRequest, Result]:
        """Plan between two of the states. The `end` meets the goal only while the joints that carry the arm stay."""
        admission, state = self._admission, self._admission.states.outside(()) | dict(promised) | start
        scene = self._resolved.within(admission.scenes.scene)
        resolved = self._resolved.changed(start=state, goal=JointGoal(goal), scene=scene, start_velocity=None)
        shifts = (abs(state[name] - self._state[name]) for name in self._carriers if name in self._state)
        if goal is self.end and max(shifts, default=0.0) > admission.leases.tolerance():
            return resolved, Result(status=Status.EXECUTION_FAILED, message="the group that carries it has moved")
        return resolved, resolved.planner.plan(resolved.request, cancel=self._active.event)
