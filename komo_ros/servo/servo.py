"""The `Servo`: for each streamed target, one proven trajectory that continues the last and ends at rest."""

import weakref
from collections.abc import Mapping, Sequence

import numpy as np

from komo_ros.collision.geometries import beyond_reach
from komo_ros.collision.scene import Scene
from komo_ros.common import checks
from komo_ros.common.arrays import Array
from komo_ros.common.errors import InvalidInput
from komo_ros.planning.base.context import split_values, within_ranges
from komo_ros.planning.base.request import JointValues, Request
from komo_ros.planning.planner import Planner
from komo_ros.servo.barriers import CollisionBarriers
from komo_ros.servo.commands import Reason, ServoCommand, ServoStatus, ServoTarget
from komo_ros.servo.detour import Detours, PlanLater, in_thread
from komo_ros.servo.least_squares import nearest_within
from komo_ros.servo.rates import servo_rates
from komo_ros.servo.steering import Steering, SteeringProblem
from komo_ros.servo.stops import short_move, short_move_time, straight_stop
from komo_ros.servo.stream import CommandStream, ServoScene, refusal
from komo_ros.servo.targets import DesiredMotion, GoalProgress, TargetFollower
from komo_ros.servo.tuning import TUNING
from komo_ros.servo.way import WayFollower, braked
from komo_ros.trajectory.trajectory import Trajectory, start_of
from komo_ros.validation.validator import Valid

_PERIODS = 0.001, 1.0  # seconds
_NO_TARGET = Reason(ServoStatus.NO_TARGET, "there is no target")
_NO_SPEED = Reason(ServoStatus.VELOCITY_LIMIT, "the speed is zero")
_PLANNING = Reason(ServoStatus.PLANNING, "the target is blocked, and a way round is being planned")
_GOING_ROUND = Reason(ServoStatus.GOING_ROUND, "the robot follows a planned way round")


class Servo:
    """Moves a planner's joints from rest at `start` after streamed targets. Call `step` once in each `period`.

    `start` may also place joints outside the group. `parameters` override the planner's, and `joint_ranges` narrow the
    limits, as in a `Request`. A target is stale once its age exceeds `timeout` seconds. With `go_round`, a pose or
    joint target that is stuck gets a planned way round. That is planned on a thread, unless `plan` is given: a function
    that takes a `Request` and at once returns a `concurrent.futures.Future` of its `Result`, which may be cancelled.

    Making one loads the kernels, so that no step waits for the compiler. Use it from one thread at a time.
    """

    def __init__(
        self,
        planner: Planner,
        start: JointValues,
        scene: Scene | None = None,
        period: float = 0.01,
        *,
        parameters: Mapping[str, object] | None = None,
        joint_ranges: Mapping[str, Sequence[float]] | None = None,
        timeout: float = 0.25,
        go_round: bool = True,
        plan: PlanLater | None = None,
    ) -> None:
        if not isinstance(planner, Planner):
            raise InvalidInput(f"a servo needs a Planner, not {type(planner).__name__}")
        if plan is not None and not callable(plan):
            raise InvalidInput(f"a servo's plan must be a function, not {type(plan).__name__}")
        self._planner, self._parameters = planner, planner.parameters.updated(parameters or {}, "servo")
        self.period = round(checks.number(period, "the period", *_PERIODS), 9)  # a message has whole nanoseconds
        self._timeout = checks.positive(timeout, "the timeout")
        self._ranges = Request(start, joint_ranges=joint_ranges or {}).joint_ranges
        q, self._locked = split_values(planner.kinematics, start, "the start")
        first = self._arranged(Scene() if scene is None else scene, self._locked, q)
        self._rates = servo_rates(first.world, self._parameters, self.period)
        self._stream = CommandStream(first, q, self._rates)
        self._follower = TargetFollower(self._rates, self._parameters)
        self._detours = Detours(plan or in_thread(planner), self._parameters, self._rates, plan is None)
        self._barriers: CollisionBarriers | None = None
        self._way: WayFollower | None = None
        self._goes_round, self._steps = bool(go_round), -1
        self._is_on_path = self._was_on_path = False  # whether the last trajectory goes on along a way before it brakes
        weakref.finalize(self, self._detours.cancel)
        self._load_kernels()

    def _load_kernels(self) -> None:
        """Pass through those that a `Planner` does not."""
        stream, one, still = self._stream, np.ones((1, 1)), self._stream.state.velocity
        nearest_within(one[0], one, 1.0, one, one[0], (-one[0], 0 * one[0]))
        braked(stream, self._rates, self._stop_after(Steering(still, still, 0.0, _NO_TARGET)), 0.0)
        beyond_reach(stream.scene.world, self._planner.robot.links[0].name, np.zeros((1, 3)))

    def _arranged(self, scene: Scene, locked: Mapping[str, float], q: Array) -> ServoScene:
        if not isinstance(scene, Scene):
            raise InvalidInput(f"a servo's scene cannot be a {type(scene).__name__}")
        world = self._planner.world(scene, locked)
        return ServoScene(within_ranges(world, q, self._ranges, np.inf) if self._ranges else world, self._parameters)

    def _merged(self, locked: Mapping[str, float] | None) -> dict[str, float]:
        given = checks.mapping(locked or {}, "the locked joints")
        return self._locked | {name: checks.number(value, f"the locked '{name}'") for name, value in given.items()}

    def set_scene(self, scene: Scene, locked: Mapping[str, float] | None = None) -> None:
        """Use another scene from the next step on. `locked` moves joints outside the group.

        It waits for the trees of new meshes and clouds, unless `Planner.world` has been given them before.
        """
        stream, merged = self._stream, self._merged(locked)
        if scene is not stream.scene.world.scene or merged != self._locked:
            stream.scene = self._arranged(scene, merged, stream.state.position)
            self._locked, self._barriers = merged, None

    def is_proven_in(self, scene: Scene, locked: Mapping[str, float] | None = None) -> bool:
        """Return whether the last step's trajectory is valid in some scene. Any thread may ask."""
        start = start_of(last := self._stream.last)
        arranged = self._arranged(scene, self._merged(locked), start.position)
        return isinstance(arranged.judge(last, start, starts_free=False, may_touch=True), Valid)

    def withdraw(self) -> None:
        """Take back the last step's trajectory, which was not sent. The one before it counts as running out."""
        self._stream.withdraw()
        self._is_on_path |= self._was_on_path
        if self._way:
            self._way = None
            self._detours.cancel(again=True)

    def close(self) -> None:
        """Cancel a plan that is being made, and ask for no more. The steps may go on."""
        self._goes_round, self._way = False, None
        self._detours.cancel()

    def __enter__(self) -> "Servo":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def step(self, target: ServoTarget, *, age: float = 0.0, speed: float = 1.0, periods: int = 1) -> ServoCommand:
        """Return the trajectory to run from now on. It begins in the state that the last one has after one period.

        The target is a `PoseGoal`, a `JointGoal`, a `Twist`, a `Jog`, or None to stop. One that cannot be followed
        stops the robot too, and the result says why. `age` is the seconds since the target was made. `speed`, from 0 to
        1, scales the velocity limits, twists and jogs. After a late tick, `periods` says how many have passed.
        """
        speed, periods = checks.number(speed, "the speed", 0, 1), checks.integer(periods, "periods", 1, 2**31)
        self._steps, self._was_on_path = self._steps + periods, self._is_on_path
        self._stream.advance(periods * self.period)
        if self._way:
            self._way.advance(periods)
        desired = self._desired(target, age, speed)
        progress = None if isinstance(desired, Reason) else desired.progress
        if progress is None:
            self._way = None
            self._detours.cancel()
        if isinstance(desired, Reason):
            reason = self._stop(desired)
        elif progress and self._goes_round:
            reason = self._go_round(progress, speed) or self._watched(self._steer(desired, speed), progress, speed)
        else:
            reason = self._steer(desired, speed)
        return ServoCommand(self._stream.last, *reason, bool(progress and progress.reached))

    @property
    def _now(self) -> float:
        return self._steps * self.period

    def _desired(self, target: ServoTarget, age: float, speed: float) -> DesiredMotion | Reason:
        """Return what the target asks for, or why the robot is to stop."""
        try:
            if target is None:
                reason = _NO_TARGET
            elif (age := max(checks.number(age, "the target's age", -np.inf, np.inf), 0.0)) > self._timeout:
                words = f"the target is {age:.3g} s old, and the timeout is {self._timeout:g} s"
                reason = Reason(ServoStatus.STALE_TARGET, words)
            else:
                times = self._now, self._now + self.period - age  # a new target is due at the end of this period
                desired = self._follower.desired(self._stream.scene.world, self._stream.state, target, times, speed)
                return desired if speed > TUNING.least_speed else _NO_SPEED
        except InvalidInput as error:
            reason = Reason(ServoStatus.BAD_TARGET, str(error))
        self._follower.forget()
        return reason

    def _stop(self, reason: Reason) -> Reason:
        """Come to rest. Return the reason, or a graver one."""
        stream = self._stream
        if self._is_on_path and not stream.is_resting:
            stop = braked(stream, self._rates, stream.rest(), 0.0)
            if stop and stream.offer(stop, may_touch=True) is None:
                self._is_on_path = False
                return reason
        return stream.run_out() or reason

    def _stop_after(self, steering: Steering) -> Trajectory:
        limits, state = np.array([self._rates.acceleration, self._rates.jerk]), self._stream.state
        names = self._planner.joint_names
        return straight_stop(names, state, steering.acceleration, limits, self.period, steering.braking_time)

    def _steer(self, desired: DesiredMotion, speed: float) -> Reason:
        """Take one step towards the target, or else stop."""
        stream, reached = self._stream, desired.progress and desired.progress.reached
        if self._barriers is None:
            margin = self._parameters.collision_margin
            self._barriers = CollisionBarriers(stream.scene.world, stream.state.position, margin)
        steering = SteeringProblem(self._rates, self._barriers, stream.scene.dynamics, stream.state).solve(
            desired, speed
        )
        is_done = np.abs(steering.velocity).max() < TUNING.negligible_speed
        if is_done and np.abs(stream.state.velocity).max() < TUNING.negligible_speed:
            return self._stop(steering.reason)
        fault = stream.offer(self._stop_after(steering))
        if fault and stream.is_resting and not stream.is_free and not reached:
            escape = self._escape(self._barriers, steering.velocity, speed)
            fault = stream.offer(escape, may_touch=True) if escape else fault
        if fault:
            return self._stop(refusal(fault))
        self._is_on_path = False
        return steering.reason

    def _escape(self, barriers: CollisionBarriers, velocity: Array, speed: float) -> Trajectory | None:
        """Return a short move along a velocity that leaves all contacts, since the validator accepts no part of one."""
        q, rates = self._stream.state.position, self._rates
        if (travel := barriers.way_out(q, self._stream.scene.contacts_to_leave(q), velocity)) is None:
            return None
        seconds = short_move_time(travel, np.array([speed * rates.velocity, rates.acceleration, rates.jerk]))
        return short_move(self._planner.joint_names, q, q + travel, np.ceil(seconds / self.period) * self.period)

    def _watched(self, reason: Reason, progress: GoalProgress, speed: float) -> Reason:
        """Ask for a plan if the steps make no progress. Return the reason, with why there is no way round."""
        if self._detours.is_stuck(progress, reason.status, self._now, speed):
            self._ask(progress, speed)
        if self._detours.failure and reason.status != ServoStatus.OK:
            return reason._replace(message=f"{reason.message}; no way round is known: {self._detours.failure}")
        return reason

    def _ask(self, progress: GoalProgress, speed: float) -> None:
        end = dict(zip(self._planner.joint_names, self._stream.last.positions[-1].tolist(), strict=True))
        request = Request(self._locked | end, scene=self._stream.scene.world.scene, joint_ranges=self._ranges)
        self._detours.ask(request, progress, speed)

    def _go_round(self, progress: GoalProgress, speed: float) -> Reason | None:
        """Wait for a way round, or follow it. Return None if there is none to wait for, and the step is yet to take."""
        stream, detours = self._stream, self._detours
        if not detours.still_serves(progress, speed):
            self._way = None
        elif self._way is None and (way := detours.take(stream.last.positions[-1], stream.is_resting, self._now)):
            self._way = WayFollower(stream, self._rates, way)
        if self._way:
            if self._way.has_ended or self._way.was_left:
                detours.cancel(again=not self._way.has_ended)
            elif (fault := self._way.go_on()) is None:
                self._is_on_path = True
                return _GOING_ROUND
            else:
                detours.give_up(fault.violation, self._now)
            self._way = None
        if not (detours.is_due or detours.must_wait(progress)):
            return None
        reason = self._stop(_PLANNING)
        if detours.is_due:
            self._ask(progress, speed)
        return reason
