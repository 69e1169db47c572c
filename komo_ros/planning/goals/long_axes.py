"""Sliding joints whose travel is far longer than an arm, as on a rail, a gantry or a mobile base.

The solvers and the search take steps of an arm's size, so these joints get longer ones.
"""

import numpy as np
from numpy.typing import NDArray

from komo_ros.common.arrays import Array
from komo_ros.planning.job import Job

_LONG = 2 * np.pi  # metres; a shorter travel is sampled whole, as a revolute joint's is
_NEAR = 3.0  # metres that the solvers' short steps cover with ease


def long_axes(job: Job) -> NDArray[np.bool_]:
    """Mark them among the planned joints."""
    return np.asarray((job.bounds[1] - job.bounds[0] > _LONG) & ~job.world.skeleton.periodic)


def slid_along(job: Job, states: Array, jacobians: Array, errors: Array) -> Array:
    """Return states (S, n) after one whole Newton step of their long axes, where that step is long.

    `errors` (S, d) are the values less their targets, and `jacobians` (S, d, n) their derivatives.
    """
    steps = -(np.linalg.pinv(jacobians * long_axes(job), 1e-3) @ errors[:, :, None])[:, :, 0]
    is_far = np.linalg.norm(steps, axis=1, keepdims=True) > _NEAR
    return np.asarray(np.where(is_far, np.clip(states + steps, *job.bounds[:2]), states))
