"""Why no state serves a pose goal: what stopped each of its choices, and the parameter that would help."""

import functools

import numpy as np

from komo_ros.collision.touches import slides
from komo_ros.collision.world import Contact
from komo_ros.common.arrays import Array, IntArray
from komo_ros.common.errors import Failure, Status
from komo_ros.planning.goals.inverse import Followed, Solved
from komo_ros.planning.job import Blocked, Job
from komo_ros.safety.stretch import Stretch
from komo_ros.safety.targets import PoseChoices

_UNTRIED, _FAR, _TOUCHING, _STUCK = range(4)  # how far a choice has got
_WORDS = ("not tried before the deadline", "out of reach", "in collision", "without a free approach")
_MOST_BLAMED = 8  # states that looked blocked, in which a contact is sought


def stretch_failure(job: Job, stretch: Stretch, followed: Followed, row: int, opening: str = "") -> Failure:
    """Say how far along a stretch one state got, and what stopped it."""
    way, good = followed.ways[row], int(followed.good[row])
    q, metres = way[good + 1], stretch.distance * (good + 1) / (len(way) - 1)
    end = "before the goal" if stretch.arrives else "from the start"
    opening += f"the {stretch.name} of '{stretch.frame}' fails within {metres:.3g} m {end}: "
    if followed.blocked[row] and (contact := job.world.contact(q)):
        status = Status.GOAL_IN_COLLISION if stretch.arrives else Status.NO_SOLUTION
        return Blocked(status, f"{opening}{contact}", contact, q)
    for pair, out in job.world.allowed_touches(q) if followed.blocked[row] else ():
        if out.depth > 0:
            status = Status.GOAL_IN_COLLISION if stretch.arrives else Status.NO_SOLUTION
            return Blocked(status, opening + slides(pair, out.depth, leaving=not stretch.arrives), pair, q)
    limits = job.world.limits
    if followed.blocked[row]:
        cause = "it passes too near to something"
    elif (pinned := ((q <= limits.lower) | (q >= limits.upper)) & (limits.lower < limits.upper)).any():
        cause = f"'{job.world.joint_names[pinned.argmax()]}' is at its limit"
    else:
        cause = "the line leaves the arm's reach, or meets a singularity"
    return Failure(Status.GOAL_UNREACHABLE if stretch.arrives else Status.NO_SOLUTION, opening + cause)


class Setbacks:
    """What the search for goal states has met so far."""

    def __init__(self, job: Job, goal: PoseChoices) -> None:
        self._job, self._goal = job, goal
        self._stages = np.full(len(goal.poses), _UNTRIED)
        self._batches: list[tuple[Solved, IntArray]] = []
        self._touching: list[tuple[Array, int]] = []
        self._stuck: tuple[Stretch, Followed, int, int] | None = None

    def solved(self, solved: Solved, choices: IntArray) -> None:
        """Note a batch of starts."""
        if len(self._stages) > 1:
            np.maximum.at(self._stages, choices, np.where(solved.reached, _TOUCHING, _FAR))
        self._batches.append((solved, choices))

    def touched(self, q: Array, choice: int) -> None:
        """Note a state that looked free, and is not."""
        self._touching.insert(0, (q, choice))

    def followed(self, approach: Stretch, followed: Followed, choices: IntArray) -> None:
        """Note the approaches to some free states, and keep the longest that failed."""
        if len(rows := np.flatnonzero(~followed.whole)):
            self._stages[choices[rows]], row = _STUCK, int(rows[followed.good[rows].argmax()])
            if self._stuck is None or followed.good[row] >= self._stuck[1].good[self._stuck[2]]:
                self._stuck = approach, followed, row, int(choices[row])

    def _opening(self, choice: int) -> str:
        if len(self._stages) == 1:
            return ""
        counts = zip(np.bincount(self._stages, minlength=len(_WORDS)), _WORDS, strict=True)
        tally = ", ".join(f"{count} {words}" for count, words in counts if count)
        return f"none of the {len(self._stages)} poses of any_of serves ({tally}); at pose {choice}, "

    def _touching_words(self, contact: Contact, choice: int) -> str:
        return (
            f"{self._opening(choice)}every state found for the goal of '{self._goal.frame}' is in collision: "
            f"{contact}; a wider position_tolerance or orientation_tolerance would let it end nearby"
        )

    def failure(self) -> Failure:
        """Return the refusal, told by the choice that got furthest."""
        job, frame = self._job, self._goal.frame
        if self._stuck is not None:
            return stretch_failure(job, *self._stuck[:3], self._opening(self._stuck[3]))
        blocked = [
            (solved.states[row], int(choices[row]))
            for solved, choices in self._batches
            for row in np.flatnonzero(solved.reached & ~solved.free)[:1]
        ]
        for q, choice in self._touching + blocked[:_MOST_BLAMED]:
            if contact := job.world.contact(q):
                words = functools.partial(self._touching_words, contact, choice)
                return Blocked(Status.GOAL_IN_COLLISION, words, contact, q)
        least, q, choice = np.inf, job.start.position, 0
        for solved, choices in self._batches:
            if solved.errors[row := solved.errors.argmin()] < least:
                least, q, choice = solved.errors[row], solved.states[row], int(choices[row])
        tried = sum(len(choices) for _, choices in self._batches)
        metres, radians = self._goal.one(choice).error(job.world, q)
        return Failure(
            Status.GOAL_UNREACHABLE,
            f"{self._opening(choice)}'{frame}' came no nearer to the goal than {metres:.3g} m and {radians:.3g} rad, "
            f"from {tried} starts; position_tolerance is {self._goal.position_tolerance:g} "
            f"and orientation_tolerance is {self._goal.orientation_tolerance:g}",
        )
