"""Goals that are one configuration."""

from dataclasses import dataclass

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.common.errors import InvalidInput, Status, unknown
from komo_ros.planning.goal_kinds import JointValues
from komo_ros.planning.goals.destination import Ends, KnownEnds
from komo_ros.planning.job import Job, is_within, require_free, require_within, split_values
from komo_ros.safety.targets import JointTarget

_ROUNDING = 1e-5  # a goal this far past a limit was meant to be on it


@dataclass(frozen=True, eq=False)
class JointDestination:
    """A free configuration within the limits."""

    target: JointTarget
    path_tasks = ()

    def end_tasks(self, job: Job, has_tasks: bool) -> None:
        return None

    def ends(self, job: Job, hint: Array | None) -> Ends:
        return KnownEnds(self.target.q[None])

    def is_reached(self, job: Job) -> bool:
        return self.target.q.tolist() == job.start.position.tolist()

    def least_time(self, job: Job) -> float:
        return float(job.time_bound(self.target.q))


def named_state(job: Job, name: str) -> dict[str, float]:
    """Return the state of that name whose joints are most nearly the planned ones."""
    planned = set(job.world.joint_names)
    states = [
        (key, state)
        for group in job.world.robot.states.values()
        for key, state in group.items()
        if planned & set(state)
    ]
    matches = [state for key, state in states if key == name]
    if not matches:
        raise InvalidInput(unknown("named state", name, {key for key, _ in states}))
    best = min(matches, key=lambda state: len(planned ^ set(state)))
    return {joint: value for joint, value in best.items() if joint in planned}


def joint_destination(job: Job, values: JointValues) -> JointDestination:
    """Complete the values from the start, and refuse those that cannot end a motion."""
    world, start = job.world, job.start.position
    if isinstance(values, dict) and not values:
        raise InvalidInput("the goal names no joint")
    goal, held = split_values(world.kinematics, values, "the goal", start)
    for name, value in held.items():
        if abs(value - world.skeleton.held[name]) > _ROUNDING:
            raise InvalidInput(f"the goal moves '{name}', which is not in the planned group")
    for joint in world.robot.joints if isinstance(values, dict) and tuple(values) != world.joint_names else ():
        if isinstance(values, dict) and joint.mimic and joint.name in values and joint.mimic.source not in values:
            raise InvalidInput(
                f"the goal moves '{joint.name}', which mimics '{joint.mimic.source}'; give that joint instead"
            )
    limits = world.limits
    if -np.inf in limits.lower.tolist():
        turns = world.skeleton.periodic & np.isinf(limits.lower) & np.isinf(limits.upper)
        goal = goal - turns * 2 * np.pi * np.round((goal - start) / (2 * np.pi))
    if not is_within(limits, goal):
        moved, clipped = goal != start, np.clip(goal, limits.lower, limits.upper)
        require_within(
            world.kinematics, np.where(moved, goal, clipped), _ROUNDING, Status.GOAL_OUT_OF_LIMITS, "the goal"
        )
        goal = np.where(moved, clipped, start)
    require_free(world, goal, Status.GOAL_IN_COLLISION, "the goal", job.watch)
    return JointDestination(JointTarget(goal))
