"""What the planner needs to know of any goal, goals that are joint values, and frames that a goal is relative to."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from komo_ros.common.arrays import Array
from komo_ros.common.errors import InvalidInput, Status, unknown
from komo_ros.common.numerics import Mode
from komo_ros.kinematics.kinematics import Limits
from komo_ros.planning.base.context import (
    PlanningContext,
    is_within,
    require_free,
    require_holdable,
    require_within,
    split_values,
)
from komo_ros.planning.base.request import JointValues, PoseGoal
from komo_ros.tasks.joint_maps import JointState
from komo_ros.tasks.task import Task
from komo_ros.timing.limits import FrameLimits
from komo_ros.trajectory.trajectory import Trajectory
from komo_ros.validation.path_checks import LinearSegmentConstraint
from komo_ros.validation.requirements import GoalConstraint, JointGoalConstraint, PathConstraint

_ROUNDING = 1e-5  # a goal this far past a limit was meant to be on it
_STILL = 1e-4  # radians or metres that a locked joint may move


class GoalSampler(Protocol):
    """One search's source of configurations to end at."""

    def states(self, attempt: int, only_best: bool) -> Array | None:
        """Return some (K, n), the quickest to reach first, or None if any will do. Raise if there are none."""

    def confirm(self, q: Array) -> bool:
        """Return whether one of them is free on the true shapes. If not, it is not offered again."""

    def widen(self) -> None:
        """From now on, also offer states that take a joint the long way round, if the goal allows those."""


class KnownGoalStates(NamedTuple):
    """Goal states that need no search."""

    known: Array | None

    def states(self, attempt: int, only_best: bool) -> Array | None:
        return self.known

    def confirm(self, q: Array) -> bool:
        return True

    def widen(self) -> None:
        pass


class ResolvedGoal:
    """A goal whose names are resolved. Each kind overrides what it must; as it is, it lets a motion end anywhere."""

    target: GoalConstraint | None = None  # what the validator holds the last configuration to
    path_tasks: Sequence[Task] = ()  # what it asks of the way, of the optimizer and the validator alike
    segments: Sequence[LinearSegmentConstraint] = ()  # its depart and approach
    constraints: Sequence[PathConstraint] = ()  # what else the validator holds the motion to
    frame_limits: tuple[FrameLimits, ...] = ()  # that the motion is timed within, besides those of its tasks

    def end_tasks(self, context: PlanningContext, has_tasks: bool) -> Sequence[Task] | None:
        """Return the tasks that hold the last configuration while the optimizer moves it, or None to fix it."""
        return ()

    def ends(self, context: PlanningContext, hint: Array | None) -> GoalSampler:
        """Return where initial guesses may end. `hint` is where an earlier trajectory did."""
        return KnownGoalStates(None)

    def is_reached(self, context: PlanningContext) -> bool:
        """Return whether the start is so near that no motion is called for."""
        return False

    def least_time(self, context: PlanningContext) -> float:
        """Return seconds that no motion from rest can beat; zero if that is not known."""
        return 0.0

    def chosen(self, context: PlanningContext, q: Array) -> int | None:
        """Return which of its `any_of` a configuration is at, or None if it has no such list."""
        return None

    def through_times(self, context: PlanningContext, trajectory: Trajectory) -> tuple[float, ...]:
        """Return the seconds at which a valid trajectory passes each pose of its `through`."""
        return ()

    def penalty(self, context: PlanningContext, q: Array) -> float:
        """Return the seconds by which a motion that ends at a configuration ranks behind one to the preferred state."""
        return 0.0


class ResolvedJointGoal(ResolvedGoal):
    """A free configuration within the limits."""

    def __init__(self, q: Array) -> None:
        self.q, self.target = q, JointGoalConstraint(q)

    def end_tasks(self, context: PlanningContext, has_tasks: bool) -> None:
        return None

    def ends(self, context: PlanningContext, hint: Array | None) -> GoalSampler:
        return KnownGoalStates(self.q[None])

    def is_reached(self, context: PlanningContext) -> bool:
        return self.q.tolist() == context.start.position.tolist()

    def least_time(self, context: PlanningContext) -> float:
        return float(context.time_bound(self.q))


def named_state(context: PlanningContext, name: str) -> dict[str, float]:
    """Return the state of that name whose joints are most nearly the planned ones."""
    planned = set(context.world.joint_names)
    states = [
        (key, state)
        for group in context.world.robot.states.values()
        for key, state in group.items()
        if planned & set(state)
    ]
    matches = [state for key, state in states if key == name]
    if not matches:
        raise InvalidInput(unknown("named state", name, {key for key, _ in states}))
    best = min(matches, key=lambda state: len(planned ^ set(state)))
    return {joint: value for joint, value in best.items() if joint in planned}


def _turned_into(value: float, lower: float, upper: float) -> float:
    """Return a continuous joint's value after the fewest whole turns that bring it within a range, if any do."""
    turn = 2 * np.pi
    turned = value + turn * (max(np.ceil((lower - value) / turn), 0) + min(np.floor((upper - value) / turn), 0))
    return float(turned if lower <= turned <= upper else value)


def resolve_joint_goal(context: PlanningContext, values: JointValues) -> ResolvedJointGoal:
    """Complete the values from the start, and refuse those that cannot end a motion."""
    world, start = context.world, context.start.position
    if isinstance(values, dict) and not values:
        raise InvalidInput("the goal names no joint")
    goal, locked = split_values(world.kinematics, values, "the goal", start)
    for name, value in locked.items():
        if abs(value - world.kinematic_tree.locked[name]) > _ROUNDING:
            groups = ", ".join(group for group, joints in world.robot.groups.items() if name in joints)
            hint = f"; set group to one of: {groups}" if groups else ""
            raise InvalidInput(f"the goal moves '{name}', which is not in the planned group{hint}")
    for joint in world.robot.joints if isinstance(values, dict) and tuple(values) != world.joint_names else ():
        if isinstance(values, dict) and joint.mimic and joint.name in values and joint.mimic.source not in values:
            raise InvalidInput(
                f"the goal moves '{joint.name}', which mimics '{joint.mimic.source}'; give that joint instead"
            )
    limits = world.limits
    if -np.inf in limits.lower.tolist():
        turns = world.kinematic_tree.periodic & np.isinf(limits.lower) & np.isinf(limits.upper)
        goal = goal - turns * 2 * np.pi * np.round((goal - start) / (2 * np.pi))
    if not is_within(limits, goal):
        for joint in (joint for joint in world.robot.joints if joint.kind == "continuous"):
            if (
                joint.name in world.joint_names
                and world.kinematic_tree.periodic[j := world.joint_names.index(joint.name)]
            ):
                goal[j] = _turned_into(goal[j], limits.lower[j], limits.upper[j])
        moved, clipped = goal != start, np.clip(goal, limits.lower, limits.upper)
        require_within(
            world.kinematics, np.where(moved, goal, clipped), _ROUNDING, Status.GOAL_OUT_OF_LIMITS, "the goal"
        )
        goal = np.where(moved, clipped, start)
    require_free(world, goal, Status.GOAL_IN_COLLISION, "the goal", context.clock)
    require_holdable(context, goal, Status.GOAL_OUT_OF_LIMITS, "the goal")
    return ResolvedJointGoal(goal)


class ReferenceFrame(NamedTuple):
    """A frame that a goal is `relative_to`, and that planned joints can move. The masks are over those joints."""

    name: str
    locked: NDArray[np.bool_]  # those that keep their start values, as a positioner's do
    shared: NDArray[np.bool_]  # those that also carry the goal's frame, as a torso does, and so may be needed

    def locked_names(self, context: PlanningContext) -> list[str]:
        """Return the names of the locked joints."""
        return [context.world.joint_names[j] for j in np.flatnonzero(self.locked)]

    def task(self, context: PlanningContext) -> Task:
        """Return the constraint that the locked joints, of which there must be one, have their start values."""
        joints, values = JointState(joints=self.locked_names(context)), context.start.position[None, self.locked]
        return Task(joints, mode=Mode.EQUALITY, target=values, tolerance=_STILL, name="relative_to")


def joints_moving(context: PlanningContext, frame: str) -> NDArray[np.bool_]:
    """Return which planned joints move a frame in the world."""
    kinematic_tree, moving = context.world.kinematic_tree, np.zeros(len(context.start.position), bool)
    body = kinematic_tree.placement(frame).body
    while body:
        if (joint := kinematic_tree.bodies["variable"][body]) >= 0:
            moving[joint] = True
        body = kinematic_tree.bodies["parent"][body]
    return moving


def reference_frame(context: PlanningContext, goal: PoseGoal, may_lock: bool) -> ReferenceFrame | None:
    """Return None if the frame cannot move, or moves as one with the goal's frame, which makes a relative move."""
    if goal.relative_to is None:
        return None
    reference, tool = joints_moving(context, goal.relative_to), joints_moving(context, goal.frame)
    if not reference.any() or (reference == tool).all():
        return None
    lockable = reference & (may_lock and (tool & ~reference).any())
    return ReferenceFrame(goal.relative_to, lockable & ~tool, lockable & tool)


def require_workpiece(context: PlanningContext, goal: PoseGoal) -> None:
    """Refuse a `workpiece` that the goal cannot be measured in."""
    if goal.workpiece is None:
        return
    if goal.relative_to is not None:
        raise InvalidInput("a goal cannot have both relative_to and a workpiece, since each says where its poses are")
    tree = context.world.kinematic_tree
    if not tree.moves(tree.placement(goal.frame).body, tree.placement(goal.workpiece).body):
        raise InvalidInput(f"no planned joint moves '{goal.frame}' against its workpiece '{goal.workpiece}'")


def with_locked(context: PlanningContext, joints: NDArray[np.bool_]) -> PlanningContext:
    """Return the context with the position limits of some joints closed on their start values."""
    if not joints.any():
        return context

    def closed(limits: Limits) -> Limits:
        lower, upper = (np.where(joints, context.start.position, side) for side in (limits.lower, limits.upper))
        return limits._replace(lower=lower, upper=upper)

    return replace(context, world=context.world.within(closed(context.world.limits)), limits=closed(context.limits))
