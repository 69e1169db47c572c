"""A node of the beam search, and estimates of where it leads that cost far less than to expand it."""

import functools
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.jit.vectors import Rng
from komo_ros.planning.base.context import PlanningContext
from komo_ros.planning.base.request import PoseGoal, axis_bits
from komo_ros.planning.goals.goal import ResolvedGoal
from komo_ros.planning.goals.problem import Problem, make_problem
from komo_ros.planning.goals.sampler import GoalState
from komo_ros.planning.pipeline.pipeline import PlanOutcome, SolvedMotion
from komo_ros.planning.sequences.end_states import EndStates, is_moved
from komo_ros.planning.sequences.resolve import ResolvedSequence, SequenceItem, SequenceState, blaming
from komo_ros.planning.tuning import SEQUENCES
from komo_ros.validation.requirements import SINGLE_AXES


@dataclass(eq=False)
class BeamNode:
    """Where one motion ends, and the nodes that lead there."""

    sequence: ResolvedSequence
    item: SequenceItem
    before: "BeamNode | None"
    rng: Rng  # of the context that leads here. That holds the whole scene, so no node keeps one
    goal: ResolvedGoal
    q: Array
    seconds: float  # about, from the start of the sequence
    rank: int = 0  # among the postures of one pose
    outcome: PlanOutcome | None = None  # the motion, once it has been looked for
    choice: EndStates | None = None  # that it came from, if its state has yet to be checked

    @property
    def context(self) -> PlanningContext:
        """The motion's start, world and limits."""
        return self.sequence.context_of(self.item, state_after(self.sequence, self.before), self.rng)

    @property
    def problem(self) -> Problem:
        """What the motion must do."""
        return make_problem(self.context, self.goal, self.item.tasks)

    @functools.cached_property
    def end_state(self) -> SequenceState:
        """Where joints and objects are for the next goal."""
        return self.sequence.after(self.item, state_after(self.sequence, self.before), self.q)

    @functools.cached_property
    def is_sound(self) -> bool:
        """Whether its state is free on the true shapes, and the sequence can go on from it. Most are never asked."""
        with blaming(self.item.step, self.item.group, self.sequence.clock):
            return self.choice is None or (not self.context.world.contact(self.q) and self.choice.suits_next(self.q))

    @property
    def solved(self) -> SolvedMotion | None:
        """What the optimizer needs to go on from the motion, if it can."""
        return self.outcome.solved if self.outcome else None

    def chain(self) -> list["BeamNode"]:
        """Return the nodes from the first to this one."""
        return [*self.before.chain(), self] if self.before else [self]

    def is_cut_off(self) -> bool:
        """Return whether a motion on the way here was looked for in vain."""
        return any(node.outcome and not node.outcome.result.success for node in self.chain())


def state_after(sequence: ResolvedSequence, node: BeamNode | None) -> SequenceState:
    """Return where joints and objects are after a node, or with none at the start."""
    return node.end_state if node else sequence.first


def seconds_for(context: PlanningContext, travel: Array) -> Array:
    """Return about how long a free motion over each `travel` (..., n) takes."""
    length = np.sqrt(np.square(travel / context.limits.velocity).sum(axis=-1))
    return np.asarray(context.limits.time_bound(travel) + SEQUENCES.travel_weight * length)


def ranked(context: PlanningContext, ends: Sequence[GoalState]) -> Iterator[tuple[GoalState, float, int]]:
    """Yield each state with the seconds that it counts for, and with how many at the same pose came before it."""
    if not ends:
        return
    corners = np.array([(context.start.position, end.way[0], end.q) for end in ends])
    counts = Counter[int]()
    for end, (free, approach) in zip(ends, seconds_for(context, np.diff(corners, axis=1)).tolist(), strict=True):
        yield end, free + 0.5 * approach + end.penalty, counts[end.choice]
        counts[end.choice] += 1


def situation(item: SequenceItem, before: BeamNode | None, roughly: bool = False) -> tuple[int, bytes]:
    """Return what decides whether a pose can be reached at all, whatever the posture: where the objects are.

    `roughly` leaves out how the goal's own object is turned in the hand, as far as the goal leaves that turn free. Such
    grasps reach the goal in the same states, though the object may fit there with only some of them.
    """
    poses = {name: each.pose.matrix for name, each in before.end_state.moved.items()} if before else {}
    if roughly and isinstance(goal := item.goal, PoseGoal) and goal.frame in poses:
        axis = SINGLE_AXES.get(axis_bits(goal.align_axes))
        poses[goal.frame] *= [axis is None or column in (axis, 3) for column in range(4)]
    return item.step, np.rint(1e3 * np.array(list(poses.values()))).astype(np.int64).tobytes()


def serves_other_starts(node: BeamNode) -> bool:
    """Return whether a node's state would reach its goal from other nodes in the same situation too."""
    before, goal = node.before, node.item.goal
    if not (node.item.stop and (before is None or before.item.stop)):
        return False  # the estimates are from rest to rest, and too rough here to drop any node by
    if before is None or node.outcome or before.item.group is not node.item.group or (node.q == before.q).any():
        return False
    return not isinstance(goal, PoseGoal) or not (goal.keep_orientation or is_moved(node.context, goal.relative_to))


def quicker_starts(nodes: Sequence[BeamNode], others: Sequence[BeamNode]) -> Iterator[BeamNode]:
    """Yield those of `others` that would reach one of the best `nodes` sooner than their common start, best first."""
    starts, seconds = [cast(BeamNode, nodes[0].before), *others], np.array([node.seconds for node in nodes])
    travel = np.array([node.q for node in nodes]) - np.array([start.q for start in starts])[:, None]
    arrivals = seconds_for(nodes[0].context, travel) + [[start.seconds] for start in starts]
    gains = arrivals[0] - arrivals[1:]
    best = np.where(gains > SEQUENCES.least_gain, seconds - gains, np.inf).min(axis=1)
    return (others[i] for i in best.argsort(kind="stable") if best[i] < seconds.min() + SEQUENCES.rival_seconds)
