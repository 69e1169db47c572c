"""Ends of a pose goal that meet a request's constraints too, such as the grip of a second hand."""

import numpy as np

from komo_ros.approx.probes import Probe, state_is_free
from komo_ros.common.arrays import Array
from komo_ros.common.residuals import Mode
from komo_ros.motion.task import Task
from komo_ros.motion.tool_maps import ToolPose
from komo_ros.planning.job import Job
from komo_ros.planning.seeds.projection import Demand, project

_STAGES, _ITERATIONS, _KEPT = 8, 30, 8
_SCATTER = 0.2  # radians or metres, of all starts but the first
_EXACT = 1e-6
_NEARLY = 0.05  # radians or metres from meeting the constraints, which the optimizer makes up within the tolerances


def arrivals(job: Job, tool: ToolPose, demands: list[Demand], goals: Array, here: Array, probe: Probe) -> Array:
    """Return free states that meet `demands` and have the tool where one of `goals` has it, the nearest first.

    They come from the goals themselves, and from `here`, which is drawn along in stages so as to keep its posture.
    """
    if (met := project(job, demands, goals, 0).misses.max(axis=1) <= 1).all():
        return goals
    lacking, own = goals[~met], Task(tool, mode=Mode.EQUALITY, tolerance=_EXACT)
    first, wanted = (tool.evaluate(job.world, q)[0] for q in (here[None], lacking))
    states = np.tile(here, (len(lacking), 1))
    states[1:] += job.random.normal(0, _SCATTER, states[1:].shape)
    for share in np.linspace(0, 1, _STAGES + 1)[1:]:
        drawn = Demand(own, np.ones(first.shape[1]), first + share * (wanted - first))
        states = project(job, [drawn, *demands], states, 2).states
    both = [drawn._replace(target=np.vstack([wanted, wanted])), *demands]
    states, misses, _ = project(job, both, np.vstack([states, lacking]), _ITERATIONS)
    free = [q for q in states[misses.max(axis=1) <= 1] if state_is_free(job.approx, probe, q)]
    if not len(states := np.vstack([goals[met], *free])):
        return np.asarray(goals[np.abs(project(job, demands, goals, _STAGES).states - goals).max(axis=1) < _NEARLY])
    return states[np.square((states - here) / job.limits.velocity).sum(axis=1).argsort()[:_KEPT]]
