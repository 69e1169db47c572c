"""Free paths in joint space, from one state to any of several.

A search that turns out hard goes on as two growers, which exchange their new nodes after equal amounts of work. What
they find does not depend on whether they run at once or in turn.
"""

import contextlib
import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from komo_ros.approx.data import for_another_thread
from komo_ros.approx.probes import Probe, free_share
from komo_ros.common.arrays import Array
from komo_ros.common.chance import dice_from
from komo_ros.common.interrupt import Interruptible
from komo_ros.planning.job import Job
from komo_ros.planning.seeds.forest import Forest, copied, graft, joined_path, with_room
from komo_ros.planning.seeds.rrt_kernel import Grower, Space, grow
from komo_ros.planning.seeds.shortening import shorten
from komo_ros.planning.seeds.spaces import planted, space_at, space_for

_ALONE, _TURN = 8_000, 5_000  # of the approx's work: before there is a second grower, and between two exchanges
_NODES = 400  # that a grower may add in that time
_TURNS = 30  # a search that takes more starts afresh, with more
_SHORTCUTS, _MOST_SHORTCUTS, _WORK_PER_SHORTCUT = 8, 120, 25  # a path that was hard to find has more to lose
_SAMPLING_ROOM = 2 * np.pi


def share_free(job: Job, probe: Probe, start: Array, end: Array, least: float = 0.0) -> float:
    """Return the share of a straight motion that looks free. Below `least` it may be too low."""
    return free_share(job.approx, probe, np.array(start), np.array(end), least)


def _box(job: Job, goals: Array, attempt: int) -> Array:
    """Return the limits, or where they are wide, what lies around the ends."""
    if (spans := job.bounds[1] - job.bounds[0]).max() <= _SAMPLING_ROOM:
        return job.bounds[:2]
    room = np.where(np.isinf(spans), min(np.pi * (1 + attempt // 4), 30.0), _SAMPLING_ROOM)
    return np.array(job.sampling_box(goals, room))


def _in_pairs(job: Job, first: Grower, probe: Probe, space: Space, turns: int) -> Forest | None:
    second = Grower(
        for_another_thread(first.approx), copied(first.forest, 2 * _NODES), dice_from(int(first.dice[0]) ^ 1 << 63)
    )
    threads = job.watch.threads or len(os.sched_getaffinity(0))

    def interruptible(turn: Callable[[Grower], None]) -> None:
        with Interruptible(job.watch.check):
            turn(second)

    with ThreadPoolExecutor(1, "komo-search") if threads > 1 else contextlib.nullcontext() as helper:
        for count in range(turns):
            job.watch.check()
            now = space_at(job, space, count)
            turn = functools.partial(grow, probe=probe, space=now, most_work=_TURN, most_nodes=_NODES)
            first, second = (each._replace(forest=with_room(each.forest, 2 * _NODES)) for each in (first, second))
            common, other = first.forest.sizes.copy(), helper and helper.submit(interruptible, turn)
            turn(first)
            if first.forest.meeting[0] >= 0:
                return first.forest
            other.result() if other else turn(second)
            if second.forest.meeting[0] >= 0:
                return second.forest
            graft(first.forest, second.forest, common)
            second.forest.sizes[:] = common
            graft(second.forest, first.forest, common)
    return None


def free_path(job: Job, probe: Probe, start: Array, goals: Array, attempt: int) -> Array | None:
    """Return the straight line to the first goal in sight, or else a shortened path of RRT-Connect."""
    for goal in goals if attempt == 0 else ():
        if share_free(job, probe, start, goal, 1.0) == 1:
            return np.array([start, goal])
    space, began = space_for(job, _box(job, goals, attempt)), int(job.approx.data.work[0])
    first = planted(job, space, start, goals, _NODES)
    grow(first, probe, space, _ALONE, _NODES)
    forest: Forest | None = first.forest
    if first.forest.meeting[0] < 0:
        forest = _in_pairs(job, first, probe, space, _TURNS * (1 + min(attempt, 20)))
    if forest is None:
        return None
    tries = min(_SHORTCUTS + (int(first.approx.data.work[0]) - began) // _WORK_PER_SHORTCUT, _MOST_SHORTCUTS)
    return shorten(first.approx, probe, joined_path(forest, len(start)), job.limits.velocity, tries, first.dice)
