"""The chain of trajectories that a servo commands. A new one gets in only through the validator.

Each begins in the state that the last has reached. If none is proven, the last one runs out. Only a change of the scene
can leave the chain without a proof, and it then stops as quickly as it can.
"""

import numpy as np

from komo_ros.collision.contacts import Contact
from komo_ros.collision.geometry.bvh_cache import never_cancelled
from komo_ros.collision.model import ContactRules
from komo_ros.collision.penetration import too_near
from komo_ros.collision.world import CollisionWorld
from komo_ros.common.arrays import Array
from komo_ros.planning.base.context import rules_of
from komo_ros.planning.base.parameters import Parameters
from komo_ros.servo.barriers import EffortBarriers
from komo_ros.servo.commands import Reason, ServoStatus
from komo_ros.servo.rates import ServoRates
from komo_ros.servo.stops import remainder, standing, state_after, straight_stop
from komo_ros.servo.tuning import TUNING
from komo_ros.timing.limits import binding_dynamics, scaled_limits
from komo_ros.trajectory.spline import Start
from komo_ros.trajectory.trajectory import Trajectory
from komo_ros.validation.requirements import Requirements
from komo_ros.validation.validator import Invalid, Valid, validate


class ServoScene:
    """The robot in one scene, under the parameters of a plan. Use it from one thread.

    Most steps are judged in `world`, where nothing may touch, which is quick. Only a motion that leaves a contact, or
    that the planner made, gets the `resting_depth` and the `escape_depth`.
    """

    def __init__(self, world: CollisionWorld, parameters: Parameters) -> None:
        self.world = world.with_rules(ContactRules(required_clearance=parameters.required_clearance))
        self.limits, self.dynamics = scaled_limits(world.limits, parameters), binding_dynamics(world, parameters)
        lenient = world.with_rules(rules_of(parameters))
        self._lenient = lenient if lenient.allows_contacts else self.world
        self._contacts: tuple[list[float], list[Contact]] = [], []

    def contacts_to_leave(self, q: Array) -> list[Contact]:
        """Return the pairs that touch at a state, and that the rules let a motion start with."""
        if self._contacts[0] != q.tolist():  # finding them takes milliseconds, and a robot in contact mostly stands
            self._contacts = q.tolist(), [each.pair for each in self._lenient.allowed_contacts(q, at_start=True)]
        return self._contacts[1]

    def judge(self, trajectory: Trajectory, start: Start, *, starts_free: bool, may_touch: bool) -> Valid | Invalid:
        """Judge a trajectory. A joint that starts past a limit may get no further."""
        world, q = self._lenient if may_touch else self.world, start.position
        if not starts_free and (contact := world.contact(q, at_start=True)):
            words = f"{too_near(world, contact)}, which resting_depth and escape_depth do not allow"
            return Invalid("collision", words if may_touch else too_near(world, contact), Contact(*contact), q)
        limits = self.limits._replace(lower=np.minimum(self.limits.lower, q), upper=np.maximum(self.limits.upper, q))
        asked = Requirements(world, start, limits, enough_clearance=TUNING.enough_clearance, dynamics=self.dynamics)
        return validate(asked, trajectory, never_cancelled)


def refusal(invalid: Invalid) -> Reason:
    """Return why the validator kept the robot from going on."""
    if invalid.kind == "collision":
        return Reason(ServoStatus.COLLISION, f"the robot cannot go on: {invalid.violation}", invalid.contact)
    status = ServoStatus.JOINT_LIMIT if invalid.q is None else ServoStatus.EFFORT_LIMIT
    return Reason(status, f"the robot cannot go on: {invalid.violation}")


class CommandStream:
    """The last trajectory, the `state` that it has reached, and what is known of it."""

    def __init__(self, scene: ServoScene, q: Array, rates: ServoRates) -> None:
        self.scene, self._rates = scene, rates
        self.last = standing(scene.world.joint_names, q, rates.period)
        self._proven_in: ServoScene | None = None
        self._touches = True  # whether its proof let an end touch
        self._refused: tuple[ServoScene, Invalid] | None = None  # if the robot stands where it may not
        self.advance(0.0)

    def advance(self, seconds: float) -> None:
        """Let the last trajectory run for a whole number of periods."""
        self.state, self._elapsed = state_after(self.last, seconds), seconds
        self._before = self.last, seconds, self._proven_in, self._touches

    def withdraw(self) -> None:
        """Go back to the trajectory that was running at the last advance."""
        self.last, self._elapsed, self._proven_in, self._touches = self._before
        self._set(self.rest())

    def rest(self) -> Trajectory:
        """Return what is left of the last trajectory."""
        return remainder(self.last, self._elapsed, self._rates.period)

    @property
    def is_resting(self) -> bool:
        """Whether nothing is left of the last trajectory's motion."""
        later = self.last.positions[self.last.times >= self._elapsed]
        return not self.state.moving and bool((later == self.state.position).all())

    @property
    def is_proven(self) -> bool:
        """Whether the last trajectory is proven in the present scene."""
        return self._proven_in is self.scene

    @property
    def is_free(self) -> bool:
        """Whether it is known that nothing touches at the present state."""
        return self.is_proven and not self._touches

    def offer(self, trajectory: Trajectory, *, may_touch: bool = False) -> Invalid | None:
        """Make a trajectory from the present state the last one, or return why it is not valid."""
        verdict = self.scene.judge(trajectory, self.state, starts_free=self.is_free, may_touch=False)
        if touches := may_touch and isinstance(verdict, Invalid) and verdict.kind == "collision":
            verdict = self.scene.judge(trajectory, self.state, starts_free=False, may_touch=True)
        if isinstance(verdict, Invalid):
            return verdict
        self._set(verdict.trajectory)
        self._proven_in, self._touches = self.scene, touches
        return None

    def _set(self, trajectory: Trajectory) -> None:
        self.last, self._elapsed, self._refused = trajectory, 0.0, None

    def run_out(self) -> Reason | None:
        """Go on with the rest of the last trajectory. If the scene blocks that, stop at once, and return why."""
        rest = self.rest()
        if self.is_proven:
            self._set(rest)
            return None
        known = self._refused[1] if self._refused and self._refused[0] is self.scene else None
        may_touch = self._touches or self.is_resting  # measuring a new contact's depth would delay the stop
        if (fault := known or self.offer(rest, may_touch=may_touch)) is None:
            return None
        if self.is_resting:
            self._set(rest)
            self._refused = self.scene, fault
            return Reason(ServoStatus.UNPROVEN, f"where the robot stands, {fault.violation}", fault.contact)
        if self.offer(quickest := self._quickest_stop(), may_touch=may_touch) is None:
            return Reason(ServoStatus.COLLISION, f"the robot stops short, or else {fault.violation}", fault.contact)
        # The stop leaves the last trajectory's path, so it must at least be valid where that was.
        before = self._proven_in
        earlier = before and before.judge(quickest, self.state, starts_free=False, may_touch=may_touch)
        self._set(quickest if isinstance(earlier, Valid) else rest)
        return Reason(
            ServoStatus.UNPROVEN, f"no stop is proven, and the robot brakes: {fault.violation}", fault.contact
        )

    def _quickest_stop(self) -> Trajectory:
        """Return a stop that gives up the `ramp_time`, and keeps only the robot's own limit of jerk."""
        rates, world, dynamics = self._rates, self.scene.world, self.scene.dynamics
        jerk = np.minimum(TUNING.rate_share * self.scene.limits.jerk, 2 * rates.acceleration / rates.period)
        least = EffortBarriers(dynamics, self.state).braking_time(self.state.velocity) if dynamics else 0.0
        limits = np.array([rates.acceleration, jerk])
        return straight_stop(world.joint_names, self.state, None, limits, rates.period, least)
