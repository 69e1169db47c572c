"""The motions of a result on one clock, each with the robot and scene that it runs in."""

from typing import NamedTuple

import numpy as np

from komo_ros.collision.geometry.preparation import no_pause
from komo_ros.collision.world import World
from komo_ros.common.arrays import Array
from komo_ros.planning.goal_kinds import Goal
from komo_ros.planning.groups import Groups
from komo_ros.planning.job import split_values
from komo_ros.planning.planner import Planner
from komo_ros.planning.request import Request, Result
from komo_ros.planning.sequences.script import Script
from komo_ros.planning.watch import Watch
from komo_ros.safety.trajectory import Trajectory


class Segment(NamedTuple):
    """One motion. `world` has its group's joints."""

    world: World
    goal: Goal | None
    result: Result
    trajectory: Trajectory
    begins: float = 0.0  # seconds

    def times(self, count: int) -> Array:
        """Return instants from its start to its end, on its own clock."""
        return np.linspace(0, self.trajectory.duration, count)

    def states(self, count: int) -> Array:
        """Return the configurations at those instants."""
        return self.trajectory.sample(self.trajectory.times[0] + self.times(count))


def segments_of(planner: Planner, request: Request, result: Result) -> list[Segment]:
    """Play a planned sequence through."""
    script = Script(Groups(planner.kinematics, planner.skipped_pairs), request, result.parameters, Watch())
    stand, clock, segments = script.first, 0.0, []
    for leg, part in zip(script.legs, result.segments, strict=True):
        if (trajectory := part.trajectory) is not None:
            held = split_values(leg.group.kinematics, stand.state, "the start")[1]
            world = leg.group.world(leg.scene_from(stand), held, no_pause)
            segments.append(Segment(world, leg.goal, part, trajectory, clock))
            stand, clock = script.after(leg, stand, trajectory.positions[-1]), clock + trajectory.duration
    return segments
