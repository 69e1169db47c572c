"""The discrete collision check of `CollisionWorld.contact`, for many states at once."""

import numpy as np
from numpy.typing import NDArray

from komo_ros.collision.contacts import all_apart
from komo_ros.collision.geometry.bvh_cache import CancelCheck
from komo_ros.collision.model import CollisionData
from komo_ros.collision.penetration import SEPARATION_GAP
from komo_ros.collision.scene import index_of
from komo_ros.collision.world import CollisionWorld
from komo_ros.common.arrays import Array
from komo_ros.jit.decorators import lean_kernel
from komo_ros.jit.interrupt import Interruptible

_CLEAR = 1e-3  # metres; a state in which any pair is nearer is judged by the rules of contact, and by FCL too


@lean_kernel
def _mark_clear(data: CollisionData, states: Array, reach: float, clear: NDArray[np.bool_]) -> None:
    for i in range(len(states)):
        clear[i] = all_apart(data, states[i], reach)


def are_free(world: CollisionWorld, states: Array, check_cancel: CancelCheck) -> NDArray[np.bool_]:
    """Return for each of `states` (S, n) whether `world.contact` finds none. Only close cases take a call of that."""
    world, free = world.unculled_for(states, SEPARATION_GAP), np.zeros(len(states), bool)
    with Interruptible(check_cancel):
        _mark_clear(world.data, world.kinematic_tree.batch(states), _CLEAR, free)
    if index_of(world.scene).held and free.any() and world.contact(states[free.argmax()], check_cancel):
        return np.zeros_like(free)  # a held object is in a link that it does not move against, and so in every state
    for i in np.flatnonzero(~free):
        free[i] = world.contact(states[i], check_cancel) is None
    return free
