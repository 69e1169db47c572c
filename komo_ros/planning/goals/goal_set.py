"""Free configurations that reach a pose goal, the quickest to get to first."""

import numpy as np

from komo_ros.collision.proof import TOUCHING
from komo_ros.collision.queries import Probe
from komo_ros.common.arrays import Array
from komo_ros.common.errors import Failure, Status
from komo_ros.common.vectors import pack
from komo_ros.planning.goals.ik_kernel import ALL_AXES, NO_AXIS, Aim, solve_from
from komo_ros.planning.job import Blocked, Job
from komo_ros.planning.watch import OutOfTime
from komo_ros.safety.targets import SINGLE_AXES, PoseTarget

_BATCH = 24
_MOST_BATCHES = 400
_KEPT = 24
_BEST, _SPREAD = 4, 1.25  # how many count as the best, and how much slower than the first they may be
_DISTINCT = 0.2  # radians or metres in some joint
_TOLERANCES = (0.02, 0.004, 0.0)


class GoalSet:
    """Collects solutions from batches of starts: the start state, states near it, and random ones."""

    def __init__(self, job: Job, target: PoseTarget, hint: Array | None) -> None:
        self._job, self._target, world, start = job, target, job.world, job.start.position
        carrier, T_carrier_frame = world.skeleton.mount(target.frame)
        axis = SINGLE_AXES.get(target.axes, ALL_AXES if target.axes else NO_AXIS)
        poses = pack(T_carrier_frame).copy(), pack(target.T_root_target).copy()
        margin = max(job.parameters.collision_margin, 1e-3)
        self._aim = Aim(
            carrier, *poses, axis, start, job.limits.lower, job.limits.upper, world.skeleton.periodic, min(margin, 0.01)
        )
        self._moving = np.zeros(len(start), bool)  # the joints that carry the frame
        while carrier:
            self._moving[world.skeleton.carriers["variable"][carrier]] |= (
                world.skeleton.carriers["variable"][carrier] >= 0
            )
            carrier = world.skeleton.carriers["parent"][carrier]
        self._near_enough = 0.5 * min(target.position_tolerance, 0.3 * target.orientation_tolerance)
        self._batches = 0
        self._nearest, self._least_error = start, np.inf
        self._blocked: Array | None = None
        self._hint = None if hint is None else np.clip(hint, job.limits.lower, job.limits.upper)  # one more start
        self._found = np.zeros((0, len(start)))

    def _starts(self) -> Array:
        job, start = self._job, self._job.start.position
        lower, upper = job.sampling_box(start[None], 2 * np.pi)
        states = job.random.uniform(lower, upper, (_BATCH, len(start)))
        states[: _BATCH // 2] += 0.5 * (start - states[: _BATCH // 2])
        if self._batches % 4 != 3:  # now and then the other joints move too, since they may be what is in the way
            states = np.where(self._moving, states, start)
        if self._batches == 0:
            states[0], states[1] = start, states[1] if self._hint is None else self._hint
        return states

    def _extend(self) -> None:
        """Try one more batch of starts."""
        job, states = self._job, self._starts()
        level = min(self._batches, len(_TOLERANCES) - 1) if not len(self._found) else 1
        probe = Probe(2e-3 if self._batches == 0 else 2 * TOUCHING, _TOLERANCES[level], 0.0)
        errors, free = solve_from(job.world.layout, self._aim, probe, states, self._near_enough)
        self._batches += 1
        if errors.min() < self._least_error:
            self._nearest, self._least_error = states[errors.argmin()], errors.min()
        if self._blocked is None and (blocked := (errors <= self._near_enough) & ~free).any():
            self._blocked = states[blocked.argmax()]
        states = np.vstack([self._found, states[free]])
        lengths = np.linalg.norm((states - job.start.position) / job.limits.velocity, axis=1)
        states = states[(job.time_bound(states) + 0.1 * lengths).argsort(kind="stable")]
        alike = np.abs(states[:, None] - states).max(axis=2, initial=0) < _DISTINCT
        self._found = states[~np.tril(alike, -1).any(axis=1)][:_KEPT]

    def states(self, attempt: int, only_best: bool) -> Array:
        """Return the solutions so far. Each attempt after the first adds a batch."""
        self._job.watch.enter("goal")
        if attempt:
            self._extend()
        self._find()
        if not only_best:
            return self._found
        bounds = self._job.time_bound(self._found)
        return self._found[bounds <= _SPREAD * bounds[0]][:_BEST]

    def confirm(self, q: Array) -> bool:
        """Return whether a solution is free on the true shapes, and drop it if not."""
        if not self._job.world.contact(q):
            return True
        self._blocked, self._found = q, self._found[(self._found != q).any(axis=1)]
        return False

    def quickest(self) -> Array:
        """Return the free solution of a few batches that is quickest to reach."""
        for _ in range(2):
            self._extend()
        while True:
            self._find()
            if self.confirm(q := self._found[0]):
                return q

    def _find(self) -> None:
        """Extend until there is a solution, or raise a failure that says how near it got or what blocks it."""
        try:
            while not len(self._found) and self._batches < _MOST_BATCHES:
                self._extend()
                self._job.watch.check()
        except OutOfTime:
            if len(self._found):
                raise
        if len(self._found):
            return
        job, frame = self._job, self._target.frame
        if self._blocked is not None and (contact := job.world.contact(self._blocked)):
            message = f"every state found for the goal of '{frame}' is in collision: {contact}"
            raise Blocked(Status.GOAL_IN_COLLISION, message, contact, self._blocked)
        metres, radians = self._target.error(job.world, self._nearest)
        tried = self._batches * _BATCH
        raise Failure(
            Status.GOAL_UNREACHABLE,
            f"'{frame}' came no nearer to the goal than {metres:.3g} m and {radians:.3g} rad, from {tried} starts",
        )
