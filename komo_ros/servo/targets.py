"""From a target of any kind to the joint velocity that would follow it if nothing were in the way.

A frame's velocity is resolved by selectively damped least squares (after Buss and Kim, 2005): only a direction that is
nearly singular, or in which the error is too large for a linear model, gives up accuracy.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.collision.geometries import beyond_reach
from komo_ros.collision.world import CollisionWorld
from komo_ros.common import checks
from komo_ros.common.arrays import Array
from komo_ros.common.errors import InvalidInput, unknown
from komo_ros.common.numerics import axes_around, rotation_vector
from komo_ros.planning.base.context import split_values
from komo_ros.planning.base.parameters import Parameters
from komo_ros.planning.base.request import JointGoal, PoseGoal, axis_bits
from komo_ros.servo.commands import Jog, Twist
from komo_ros.servo.prediction import TargetPredictor
from komo_ros.servo.rates import ServoRates
from komo_ros.servo.tuning import TUNING
from komo_ros.tasks.frame_maps import relative_states
from komo_ros.trajectory.spline import Start
from komo_ros.validation.requirements import SINGLE_AXES

ABSURD_DISTANCE = 2.0  # metres beyond the robot's reach, or radians or metres beyond a joint limit
ABSURD_SPEED = 100.0  # metres or radians a second

_HONOURED = ("frame", "pose", "align_axes", "relative_to", "workpiece")
_PLAIN = PoseGoal("frame")
_REFUSED = {f.name: getattr(_PLAIN, f.name) for f in dataclasses.fields(PoseGoal) if f.name not in _HONOURED}


class GoalProgress(NamedTuple):
    """Where a pose or joint target stands. Its lengths are errors, as in `tuning.py`."""

    goal: PoseGoal | JointGoal
    subject: tuple[object, ...]  # equal for two targets if one is the other, moved
    place: Array  # coordinates whose distances say how far it has moved
    error: float
    reached: bool


class DesiredMotion(NamedTuple):
    """What a target asks of the joints in one step."""

    velocity: Array  # (n,), which may be past the limits
    metric: Array  # (k, n): from joint velocities to the target's own coordinates
    movable: NDArray[np.bool_]  # the joints that may take part
    is_singular: bool  # whether the joints cannot give much of what is asked
    progress: GoalProgress | None = None


def _turn_between(axes: int, R_from: Array, R_to: Array) -> Array:
    """Return the least rotation vector that aligns some axes of one orientation with those of another."""
    if not axes:
        return np.zeros(3)
    if axes not in SINGLE_AXES:
        return rotation_vector(R_to @ R_from.T)
    around = axes_around(R_from[:, SINGLE_AXES[axes]])
    along, first, second = (around @ R_to[:, SINGLE_AXES[axes]]).tolist()
    heading = math.atan2(second, first)
    return math.atan2(math.hypot(first, second), along) * (
        np.array([-math.sin(heading), math.cos(heading)]) @ around[1:]
    )


class TargetFollower:
    """Checks each target, and remembers how the last ones moved."""

    def __init__(self, rates: ServoRates, parameters: Parameters) -> None:
        self._rates, self._parameters = rates, parameters
        self._subject: tuple[object, ...] = ()
        self._last, self._predictor = np.zeros(0), TargetPredictor(0)

    def forget(self) -> None:
        """Take the next target as unrelated to those before."""
        self._subject = ()

    def desired(
        self, world: CollisionWorld, state: Start, target: object, times: tuple[float, float], speed: float
    ) -> DesiredMotion:
        """Return what a target asks for, or refuse it. `times` are the present, and the time that it stands for."""
        match target:
            case PoseGoal():
                return self._to_pose(world, state, target, times)
            case JointGoal():
                return self._to_joints(world, state, target, times)
            case Twist():
                self.forget()
                return self._twist(world, state, target, speed)
            case Jog():
                self.forget()
                speeds, named = _by_joint(
                    world, checks.mapping(target.speeds, "the jog"), "the jog", 0 * state.position
                )
                _require_sane(speeds, "the jog")
                return DesiredMotion(speed * speeds, np.eye(len(speeds)), named, False)
        raise InvalidInput(f"a servo's target cannot be a {type(target).__name__}")

    def _predicted(self, subject: tuple[object, ...], change: Array, times: tuple[float, float]) -> tuple[Array, Array]:
        """Return the target's present offset from its given value, and the velocity to feed forward."""
        if subject != self._subject:
            self._subject, self._predictor, change = subject, TargetPredictor(len(change)), 0 * change
        now, stamp = times
        self._predictor.update(now, stamp, change)
        return self._predictor.predict(now, self._rates.response)

    def _gain(self, travel: Array) -> float:
        """Return the velocity for each unit of error, so low that every joint can brake within its `travel`."""
        delay = self._rates.response / TUNING.position_gain  # before the braking begins
        squared = 2 * float((np.abs(travel) / self._rates.acceleration).max()) / TUNING.arrival_share
        return 2 / (delay + math.sqrt(delay**2 + squared))

    def _to_joints(
        self, world: CollisionWorld, state: Start, goal: JointGoal, times: tuple[float, float]
    ) -> DesiredMotion:
        q, (lower, upper) = state.position, world.limits[:2]
        values, named = _by_joint(world, goal.joints, "the target", q)
        wraps = world.kinematic_tree.periodic & np.isinf(lower) & np.isinf(upper)
        values = values - wraps * 2 * np.pi * np.round((values - q) / (2 * np.pi))
        if (excess := named * np.maximum(lower - values, values - upper)).max() > ABSURD_DISTANCE:
            name = world.joint_names[excess.argmax()]
            raise InvalidInput(f"the target of '{name}' is {excess.max():.3g} beyond its limit")
        subject, place = tuple(named.tolist()), named * values
        change = place - self._last if subject == self._subject else place
        offset, velocity = self._predicted(subject, change, times)
        self._last, error = place, values - q
        velocity = velocity + self._gain(error + offset) * (error + offset)
        reached = bool(np.abs(error).max() <= TUNING.joint_tolerance)
        progress = GoalProgress(goal, subject, place, math.hypot(*error), reached)
        return DesiredMotion(velocity, np.eye(len(q)), named, False, progress)

    def _frame(
        self, world: CollisionWorld, state: Start, frame: str, base: str | None
    ) -> tuple[Array, Array, Array, Array]:
        """Return a frame's position and rotation, its Jacobian (6, n) a response time later, and its rows' weights."""
        q, tree = state.position, world.kinematic_tree
        body = tree.placement(frame).body
        if not tree.moves(body, tree.placement(base).body if base else 0):
            raise InvalidInput(f"no planned joint moves '{frame}'" + (f" against '{base}'" if base else ""))
        states = relative_states(world, frame, base, np.array([q, q + self._rates.response * state.velocity]))
        jacobian, length = np.concatenate([states.linear[1], states.angular[1]]), self._rates.lengths[body]
        return states.position[0], states.rotation[0], jacobian, np.array([1 / length] * 3 + [1.0] * 3)

    def _resolved(self, metric: Array, feedforward: Array, error: Array) -> DesiredMotion:
        """Return the joint velocity for a frame's velocity and its error, which are weighted like the metric."""
        directions, values, joints = np.linalg.svd(metric, full_matrices=False)
        squares = np.maximum(values, TUNING.least_singular_value) ** 2

        def travel(change: Array) -> Array:
            parts = change @ directions
            return np.asarray((parts * values / np.maximum(squares, TUNING.curvature * np.abs(parts))) @ joints)

        gain = self._gain(travel(error))
        wanted = feedforward + gain * error
        velocity = gain * travel(wanted / gain)
        is_singular = math.hypot(*(metric @ velocity - wanted)) > TUNING.lost_share * math.hypot(*wanted)
        return DesiredMotion(velocity, metric, np.abs(metric).max(axis=0) > 1e-12, is_singular)

    def _twist(self, world: CollisionWorld, state: Start, twist: Twist, speed: float) -> DesiredMotion:
        linear = checks.vector(twist.linear, 3, "the twist's linear velocity")
        velocity = np.array(linear + checks.vector(twist.angular, 3, "the twist's angular velocity"))
        _require_sane(velocity, "the twist")
        _, _, jacobian, weights = self._frame(world, state, checks.text(twist.frame, "the twist's frame"), None)
        return self._resolved(weights[:, None] * jacobian, speed * weights * velocity, np.zeros(6))

    def _to_pose(
        self, world: CollisionWorld, state: Start, goal: PoseGoal, times: tuple[float, float]
    ) -> DesiredMotion:
        T, axes = _target_pose(world, state.position, goal), axis_bits(goal.align_axes)
        position, rotation, jacobian, weights = self._frame(world, state, goal.frame, goal.workpiece)
        error = np.concatenate([T[:3, 3] - position, _turn_between(axes, rotation, T[:3, :3])])
        if (metres := math.hypot(*error[:3])) > ABSURD_DISTANCE:
            _require_near(world, state.position, goal, T)
        subject, change = (goal.frame, axes, goal.workpiece), np.zeros(6)
        if subject == self._subject and (self._last != T).any():
            change[:3], change[3:] = T[:3, 3] - self._last[:3, 3], _turn_between(axes, self._last[:3, :3], T[:3, :3])
        offset, velocity = self._predicted(subject, change, times)
        self._last, rows = T, np.diag(weights)
        if axes in SINGLE_AXES:  # a turn about the axis is free
            rows[3:, 3:] -= np.outer(rotation[:, SINGLE_AXES[axes]], rotation[:, SINGLE_AXES[axes]])
        elif not axes:
            rows[3:] = 0.0
        tolerances = self._parameters.position_tolerance, self._parameters.orientation_tolerance
        reached = metres <= tolerances[0] and math.hypot(*error[3:]) <= tolerances[1]
        aligned = [k for k in range(3) if axes >> k & 1]
        place = np.concatenate([weights[0] * T[:3, 3], math.sqrt(0.5) * T[:3, aligned].ravel()])
        progress = GoalProgress(goal, subject, place, math.hypot(*(weights * error)), reached)
        return self._resolved(rows @ jacobian, rows @ velocity, rows @ (error + offset))._replace(progress=progress)


def _require_sane(speeds: Array, what: str) -> None:
    if (fastest := np.abs(speeds).max()) > ABSURD_SPEED:
        raise InvalidInput(f"{what} has a speed of {fastest:.3g}, and the most that is taken is {ABSURD_SPEED:g}")


def _by_joint(world: CollisionWorld, values: object, what: str, fill: Array) -> tuple[Array, NDArray[np.bool_]]:
    """Return the planned joints' values, and which of them were given."""
    names = world.joint_names
    if not hasattr(values, "keys"):
        return np.array(checks.vector(values, len(names), what)), np.ones(len(names), bool)
    given = checks.mapping(values, what)
    if not given:
        raise InvalidInput(f"{what} names no joint")
    for name in given:
        if name not in names:
            raise InvalidInput(f"{what} names an {unknown('planned joint', name, names)}")
    return split_values(world, given, what, fill)[0], np.array([name in given for name in names])


def _target_pose(world: CollisionWorld, q: Array, goal: PoseGoal) -> Array:
    """Return the goal's pose in the root or in its workpiece, or refuse what the servo cannot honour."""
    if keys := [name for name, plain in _REFUSED.items() if getattr(goal, name) != plain]:
        raise InvalidInput(f"a servo cannot honour {', '.join(keys)}; plan such a goal instead")
    if goal.relative_to is None:
        return goal.pose.matrix
    if goal.workpiece is not None:
        raise InvalidInput("a goal cannot have both relative_to and a workpiece, since each says where its pose is")
    if world.kinematic_tree.moves(world.kinematic_tree.placement(goal.relative_to).body):
        raise InvalidInput(f"the servo moves '{goal.relative_to}', so it cannot be relative_to; make it the workpiece")
    return np.asarray(world.transform(goal.relative_to, q) @ goal.pose.matrix)


def _require_near(world: CollisionWorld, q: Array, goal: PoseGoal, T: Array) -> None:
    T_root_target = world.transform(goal.workpiece, q) @ T if goal.workpiece else T
    if (beyond := float(beyond_reach(world, goal.frame, T_root_target[None, :3, 3])[0])) > ABSURD_DISTANCE:
        raise InvalidInput(f"the target is at least {beyond:.3g} m beyond the reach of '{goal.frame}'")
