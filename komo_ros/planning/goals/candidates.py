"""Where inverse kinematics starts from, and which of its solutions are worth keeping."""

import numpy as np

from komo_ros.common.arrays import Array, IntArray, Records
from komo_ros.common.chance import Dice, uniform
from komo_ros.common.jit import lean_kernel
from komo_ros.kinematics.travel_time import Rates, joint_seconds, seconds_between

_ROOM = 2 * np.pi  # around the start
_LENGTH = 0.1  # weight of all joints' travel, since the slowest joint alone leaves many ties
_DISTINCT = 0.2  # radians or metres in some joint


@lean_kernel
def scatter(states: Array, start: Array, bounds: Array, carriers: Records, carrier: int, dice: Dice) -> None:
    """Fill `states` with the start, but with random values in the joints that move a carrier, or with -1 in all.

    The first half stay nearer to the start.
    """
    for j in range(len(start)):
        link = carrier
        while link > 0 and carriers[link].variable != j:
            link = carriers[link].parent
        low, high = max(bounds[0, j], start[j] - _ROOM), min(bounds[1, j], start[j] + _ROOM)
        for i in range(len(states)):
            share = 0.0 if link == 0 else 0.5 if i < len(states) // 2 else 1.0
            states[i, j] = start[j] + share * (low + (high - low) * uniform(dice) - start[j])


@lean_kernel
def write_times(ways: Array, start: Array, rates: Rates, times: Array) -> None:
    """Write (2, K) about how long the motion along each way takes if nothing hinders it, and what it ranks by."""
    for i in range(len(ways)):
        way, along, length = ways[i], 0.0, 0.0
        for j in range(len(start)):
            travel = 0.0
            for k in range(1, len(way)):
                travel += abs(way[k, j] - way[k - 1, j])
            along = max(along, joint_seconds(travel, rates, j))
            length += ((way[-1, j] - start[j]) / rates[0][j]) ** 2
        times[0, i] = seconds_between(start, way[0], rates) + 0.5 * along
        times[1, i] = times[0, i] + _LENGTH * np.sqrt(length)


@lean_kernel
def keep_distinct(order: IntArray, ways: Array, kinds: IntArray) -> int:
    """Drop from `order` each way that ends like an earlier one of its kind. Return the count of those that are left."""
    count = 0
    for i in order:
        is_new = True
        for other in order[:count]:
            most = 0.0
            for j in range(ways.shape[2]):
                most = max(most, abs(ways[i, -1, j] - ways[other, -1, j]))
            is_new &= most >= _DISTINCT or kinds[i] != kinds[other]
        order[count] = i
        count += is_new
    return count
