"""Free paths in joint space, from one state to any of several."""

import numpy as np

from komo_ros.collision.layout import WORK_PER_CHECK
from komo_ros.collision.queries import Probe, free_share
from komo_ros.common.arrays import Array
from komo_ros.planning.job import Job
from komo_ros.planning.seeds.rrt_kernel import grow, joined_path, plant, shorten

_CAPACITY = 4096
_FIRST_BUDGET = 150_000  # of the layout's work; a search that spends it starts afresh with more
_SHORTCUTS = 16
_SAMPLING_ROOM = 2 * np.pi


def share_free(job: Job, probe: Probe, start: Array, end: Array) -> float:
    """Return the share of a straight motion that looks free."""
    return free_share(job.world.layout, probe, start, end, np.empty(len(start)))


def free_path(job: Job, probe: Probe, start: Array, goals: Array, attempt: int) -> Array | None:
    """Return the straight line to the first goal in sight, or else a shortened path of RRT-Connect."""
    layout = job.world.layout
    for goal in goals if attempt == 0 else ():
        if share_free(job, probe, start, goal) == 1:
            return np.array([start, goal])
    forest, box = plant(start, goals, _CAPACITY), np.array(job.sampling_box(goals, _SAMPLING_ROOM))
    unbounded = np.isinf(job.limits.upper - job.limits.lower)
    box[:, unbounded] = np.array(job.sampling_box(goals, min(np.pi * (1 + attempt // 4), 30.0)))[:, unbounded]
    budget = layout.work[0] + _FIRST_BUDGET * (1 + min(attempt, 20))
    seed = job.draw_seed()
    while not grow(layout, probe, forest, box, seed, layout.work[0] + WORK_PER_CHECK):
        seed = -1
        job.watch.check()
        if layout.work[0] > budget:
            return None
    return None if forest.meeting[0] < 0 else shorten(layout, probe, joined_path(forest), _SHORTCUTS, job.draw_seed())
