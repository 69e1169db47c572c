"""Why a path cannot be followed, and how far along it that is."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from komo_ros.collision.world import Contact
from komo_ros.common.arrays import Array
from komo_ros.common.errors import Status
from komo_ros.motion.route import Route
from komo_ros.motion.tool_maps import OnRoute
from komo_ros.planning.job import Job
from komo_ros.planning.request import Result
from komo_ros.planning.tool_paths.course import Course

_AHEAD = np.array([0.002, 0.01, 0.03, 0.1])  # metres past the trouble at which reach is tested
_STARTS, _ITERATIONS = 24, 60
_ARRIVING = 0.05  # metres before the end, which is the most that resting_depth can be
_AT_LIMIT = 1e-6


class Trouble(NamedTuple):
    """What ended a walk or spoiled a trajectory, at a place of the route and a configuration."""

    place: float | None  # None if it is the whole motion that was refused
    q: Array
    cause: str
    contact: Contact | None = None
    status: Status = Status.NO_SOLUTION

    def result(self, job: Job, path: OnRoute) -> Result:
        """Return the failure of the whole path."""
        where = "" if self.place is None else f" past {_where(path.route, self.place)}"
        message = f"'{path.tool.frame}' cannot follow its path{where}: {self.cause}"
        return Result(status=self.status, message=message, contact=self.contact, state=job.by_name(self.q))


def _where(route: Route, place: float) -> str:
    x, y, z = route.at(np.array([place]))[0][0]
    legs = len(route.corners) - 1
    leg = f"on leg {min(route.corners.searchsorted(place, 'right'), legs)} of {legs}, " if legs > 1 else ""
    return f"{100 * place / route.length:.0f} % of the way ({leg}at [{x:.3f}, {y:.3f}, {z:.3f}])"


def collision(place: float, q: Array, contact: Contact, words: str = "") -> Trouble:
    """Return the trouble of a pair."""
    return Trouble(place, q, f"a pair is in the way: {words or contact}", Contact(*contact))


def blocked(job: Job, course: Course, place: float, q: Array, refused: Contact) -> Trouble:
    """Return the trouble of a pair that a walk ran into. The depths that an end may have do not count on the way."""
    pair, words = Contact(*refused), ""
    if job.world.clearance_of(pair):
        words = str(refused)
    elif course.route.length - place < _ARRIVING and not any(map(job.world.is_link, pair)):
        words = f"{pair}, and at the end resting_depth allows {job.parameters.resting_depth:g} m"
    return collision(place, q, pair, words)


def stuck(job: Job, course: Course, place: float, q: Array) -> Trouble:
    """Tell reach, a limit, a task and a singularity apart, given the last configuration that was on the route."""
    everywhere = np.full(len(q), np.inf)
    unlimited = replace(job, limits=job.limits._replace(lower=-everywhere, upper=everywhere))
    ahead, bare = np.minimum(place + _AHEAD, course.route.length), replace(course, held=[])
    starts = q + np.linspace(0, np.pi, _STARTS)[:, None] * job.random.uniform(-1, 1, (_STARTS, len(q)))
    misses = bare.settle(unlimited, np.repeat(ahead, _STARTS), np.tile(starts, (len(ahead), 1)), _ITERATIONS)[1]
    if (misses.reshape(len(ahead), -1).min(axis=1) > 1).any():
        return Trouble(place, q, "it leaves the arm's reach", status=Status.GOAL_UNREACHABLE)
    states, misses = course.settle(unlimited, ahead[:1], q[None], _ITERATIONS)
    excess = np.maximum(job.limits.lower - states[0], states[0] - job.limits.upper)
    excess[~course.unlocked] = -np.inf
    if misses[0] <= 1 and excess.max() > -_AT_LIMIT:
        j = int(excess.argmax())
        limit = np.clip(states[0, j], job.limits.lower[j], job.limits.upper[j])
        return Trouble(place, q, f"'{job.world.joint_names[j]}' is at its limit of {limit:.4g}")
    if course.held and misses[0] > 1 >= bare.settle(unlimited, ahead[:1], q[None], _ITERATIONS)[1][0]:
        names = ", ".join(f"'{demand.task.name}'" for demand in course.held)
        return Trouble(place, q, f"no posture in reach also meets {names}")
    return Trouble(place, q, "the arm is at a singularity, and only another posture would go on")
