"""Choosing the state at each goal of a sequence by beam search, and then planning the motions between them in turn.

The search ranks states by estimated time, and plans no free motion. Each goal is tried from the best few nodes of the
goal before, of which those with the same grasp share one try. Where those lead nowhere, as with a grasp that cannot be
put down, or a motion is not found, the next best are drawn.
"""

import contextlib
import functools
import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.common.errors import Failure, Status
from komo_ros.jit.interrupt import Interruptible
from komo_ros.jit.vectors import Rng
from komo_ros.planning.base.context import PlanningContext, RequestClock, Timeout
from komo_ros.planning.base.request import PoseGoal
from komo_ros.planning.goals.goal import ResolvedJointGoal
from komo_ros.planning.goals.pose_goal import ResolvedPoseGoal
from komo_ros.planning.goals.problem import STEPS_WITH_TASKS, Problem, make_problem
from komo_ros.planning.pipeline.pipeline import PlanOutcome, plan_motion, require_enough_time
from komo_ros.planning.pipeline.regions import joint_line
from komo_ros.planning.search.initial_guess import LinearSegments
from komo_ros.planning.search.waypoints import Waypoints
from komo_ros.planning.sequences.beam_node import (
    BeamNode,
    quicker_starts,
    ranked,
    seconds_for,
    serves_other_starts,
    situation,
    state_after,
)
from komo_ros.planning.sequences.end_states import EndStates
from komo_ros.planning.sequences.resolve import ResolvedSequence, SequenceItem, StepFailed, blaming
from komo_ros.planning.tuning import SEQUENCES
from komo_ros.tasks.task import is_constraint
from komo_ros.trajectory.trajectory import Trajectory


class Breadth(NamedTuple):
    """How hard one round looks."""

    number: int

    @property
    def nodes(self) -> int:
        """Nodes that are listed for one goal, and tried as the start of the next."""
        return min(48 << 2 * self.number, 1000)

    @property
    def patience(self) -> int:
        """Batches of inverse kinematics before a goal is given up from one node. The last allows for tolerances."""
        return (2, 10, 60)[min(self.number, 2)]

    @property
    def attempts(self) -> int:
        """Initial guesses for one motion."""
        return 3 << min(self.number, 10)


def _plan(item: SequenceItem, context: PlanningContext, problem: Problem, attempts: int | None) -> PlanOutcome:
    goal = problem.goal
    if not item.is_point_to_point or goal.is_reached(context):
        return plan_motion(context, problem, None, attempts)
    ends = goal.ends(context, None).states(0, only_best=True)
    assert ends is not None
    return PlanOutcome(joint_line(context, problem, ends[0], problem.timing(context)))


class BeamSearch:
    """One round of the search."""

    def __init__(self, sequence: ResolvedSequence, breadth: Breadth) -> None:
        self._sequence, self._breadth = sequence, breadth
        self._misses: Counter[tuple[int, bytes]] = Counter()
        self._passed = -1  # the furthest step that has a node
        self._dead_end: StepFailed | None = None  # why the furthest goal that was tried has no node, if it has none
        self.first_choice = np.inf  # the first step that could have ended otherwise

    def ends(self, through: BeamNode | None = None) -> Iterator[BeamNode]:
        """Yield the last nodes of whole sequences, about the quickest first. With `through`, all pass that node."""
        beams = iter([[through]]) if through else self._onward(self._sequence.items[0], iter([[None]]))
        for item in self._sequence.items[len(through.chain()) if through else 1 :]:
            beams = self._onward(item, beams)
        return (node for beam in beams for node in beam if not node.is_cut_off() and node.is_sound)

    def furthest_dead_end(self, earlier: StepFailed | None) -> StepFailed | None:
        """Return this round's dead end, or that of an earlier round at a step that this one has not come to."""
        reached = self._dead_end.step if self._dead_end else self._passed
        return earlier if earlier and earlier.step > reached else self._dead_end

    def _onward(self, item: SequenceItem, beams: Iterator[Sequence[BeamNode | None]]) -> Iterator[list[BeamNode]]:
        """Yield nodes at a goal, some at a time and the best of those first, given the same at the goal before."""
        left = self._breadth.nodes
        for beam in beams:
            waiting = list(beam)
            while waiting := [before for before in waiting if not (before and before.is_cut_off())]:
                expansions = list(itertools.islice(self._expansions(item, waiting), left))
                if nodes := [*itertools.chain(*expansions)]:
                    yield sorted(nodes, key=lambda node: node.seconds + SEQUENCES.same_pose_cost * node.rank)
                if not (left := left - len(expansions)):
                    return

    def _expansions(self, item: SequenceItem, waiting: list[BeamNode | None]) -> Iterator[list[BeamNode]]:
        """Take from `waiting` the nodes that are worth expanding now, and yield the nodes that follow each.

        Of the best few, one stands for all in about the same situation. The states that it finds at the goal then show
        which other node would be quickest, and that one is expanded too.
        """
        found, covered = dict[tuple[int, bytes], list[BeamNode]](), 0
        for before in list(waiting):
            if (nodes := found.get(key := self._rough_situation(item, before))) is None:
                missed = self._misses.total()
                waiting.remove(before)
                if (nodes := self._tried(item, before)) is None:
                    continue
                yield nodes
                # A failure speaks for the others only if the goal was missed, and not if this start was at fault.
                if all(map(serves_other_starts, nodes)) if nodes else self._misses.total() > missed:
                    found[key] = nodes
            if (covered := covered + bool(nodes)) == SEQUENCES.beam_width:
                break
        for key, nodes in found.items():
            rivals = quicker_starts(nodes, [before for before in waiting if before]) if nodes and waiting else ()
            alike = (each for each in rivals if self._rough_situation(item, each) == key and each.is_sound)
            if rival := next(alike, None):
                waiting.remove(rival)
                yield self._tried(item, rival) or []

    def _rough_situation(self, item: SequenceItem, before: BeamNode | None) -> tuple[int, bytes]:
        if item is self._sequence.items[-1] and not isinstance(item.goal, PoseGoal):
            return item.step, b""  # neither this goal nor a later one depends on a grasp
        return situation(item, before, roughly=True)

    def _tried(self, item: SequenceItem, before: BeamNode | None) -> list[BeamNode] | None:
        """Return the nodes that follow one, or None if it is unsound or its situation has missed too often."""
        try:
            with blaming(item.step, item.group, self._sequence.clock):
                self._sequence.clock.check()
                if self._misses[situation(item, before)] > self._breadth.number or (before and not before.is_sound):
                    return None
                with Interruptible(self._sequence.clock.check):
                    nodes = self._nodes(item, before)
        except StepFailed as error:
            error.ends = _ends_up_to(before)
            if error.is_final:
                raise
            known = self._dead_end
            if item.step > self._passed and (known is None or _relevance(item, error) > _relevance(item, known)):
                self._dead_end = error
            return []
        if nodes and item.step > self._passed:
            self._passed, self._dead_end = item.step, None
        return nodes

    def _nodes(self, item: SequenceItem, before: BeamNode | None) -> list[BeamNode]:
        sequence, breadth, so_far = self._sequence, self._breadth, before.seconds if before else 0.0
        context, goal = sequence.resolve_item(item, state_after(sequence, before))
        if breadth.number:
            context = replace(context, rng=Rng(context.parameters.seed, breadth.number))
        node = functools.partial(BeamNode, sequence, item, before, sequence.keep(context).rng)
        start = context.start.position
        if item.tasks:  # no number of initial guesses helps with a start that misses one
            problem = make_problem(context, goal, item.tasks)
            Waypoints(context, problem.tasks, problem.steps or STEPS_WITH_TASKS).require_met_at_start(start)
        if isinstance(goal, ResolvedJointGoal):
            require_enough_time(context, make_problem(context, goal, item.tasks))
            return [node(goal, goal.q, so_far + float(seconds_for(context, goal.q - start)))]
        had_choice = self.first_choice < item.step

        def alone() -> BeamNode:
            problem = make_problem(context, goal, item.tasks)
            outcome = _plan(item, context, problem, breadth.attempts if had_choice else None)
            if (motion := outcome.result.trajectory) is None:
                raise StepFailed(item.step, outcome.result)
            return node(goal, motion.positions[-1], so_far + motion.duration, outcome=outcome)

        if not isinstance(goal, ResolvedPoseGoal) or _has_path(item) or goal.is_reached(context):
            return [alone()]
        context.clock.enter("goal")
        LinearSegments(context, goal)  # refuses a depart that is blocked
        choice = EndStates(sequence, item, state_after(sequence, before))
        batches = 1 + min(breadth.number, 3) + len(goal.choices.poses) // SEQUENCES.poses_per_batch
        self._misses[situation(item, before)] += 1
        sampler, ends = choice.listed(context, goal, batches, breadth.nodes, breadth.patience if had_choice else None)
        self._misses[situation(item, before)] -= 1
        self.first_choice = min(self.first_choice, item.step)
        nodes = list[BeamNode]()
        if not ends or any(not is_constraint(task) and task.window[1] == 1 for task in item.tasks):
            nodes.append(alone())  # only the optimizer knows where these tasks would have it end
            so_far = nodes[0].seconds
        # Only the first usable state is sought now. If none suits what follows, the next step is left to say why.
        suited = next((k for k, end in enumerate(ends) if sampler.confirm(end.q) and choice.suits_next(end.q)), None)
        ends = [end for end in ends if sampler.confirm(end.q)] if suited is None else ends[suited:]
        for end, seconds, rank in ranked(context, ends):
            if rank < SEQUENCES.postures + breadth.number:
                unchecked = None if suited is None or end is ends[0] else choice
                nodes.append(node(goal.ending_at(end), end.q, so_far + seconds, rank, choice=unchecked))
        if not nodes:
            q = sampler.quickest()
            end = next(end for end in sampler.found if (end.q == q).all())
            nodes.append(node(goal.ending_at(end), q, so_far + float(seconds_for(context, q - start))))
        return nodes


def _ends_up_to(last: BeamNode | None) -> list[Array]:
    return [node.q for node in last.chain()] if last else []


def _relevance(item: SequenceItem, failure: StepFailed) -> int:
    """Rank why a goal was missed from one node. A part that touches there most likely does so with any grasp."""
    contact = failure.contact
    return 0 if contact is None else 1 + (isinstance(item.goal, PoseGoal) and item.goal.frame in contact)


def _has_path(item: SequenceItem) -> bool:
    """Return whether the way there decides the state at the goal."""
    return isinstance(item.goal, PoseGoal) and bool(item.goal.cartesian or item.goal.through or item.goal.straight_line)


@contextlib.contextmanager
def _reserving(clock: RequestClock, share: float) -> Iterator[None]:
    """Hold back a share of the time that is left, so that bettering one valid motion cannot cost the whole sequence."""
    deadline = clock.deadline
    clock.deadline -= share * max(deadline - clock.elapsed(), 0.0)
    try:
        yield
    except Timeout:
        if clock.elapsed() > deadline:
            raise
        raise Failure(Status.NO_SOLUTION, f"no valid trajectory was found in {clock.elapsed():.3g} s") from None
    finally:
        clock.deadline = deadline


def _require_chosen_end(node: BeamNode, motion: Trajectory | None) -> None:
    """Refuse a motion that a task has taken to another state at the goal than the later motions begin from."""
    is_chosen = isinstance(node.goal, ResolvedPoseGoal) and node.goal.end is not None
    if motion and is_chosen and not np.array_equal(motion.positions[-1], node.q):
        raise Failure(Status.NO_SOLUTION, "the state that was chosen at the goal does not meet the step's constraints")


def _connect(node: BeamNode, attempts: int) -> PlanOutcome:
    """Look for the motion to a node, once."""
    if node.outcome is None:
        clock, share = node.sequence.clock, 0.0 if node.item is node.sequence.items[-1] else SEQUENCES.reserved_time
        try:
            with blaming(node.item.step, node.item.group, clock), _reserving(clock, share):
                node.outcome = _plan(node.item, node.context, node.problem, attempts)
                _require_chosen_end(node, node.outcome.result.trajectory)
        except StepFailed as error:
            if error.is_final:
                error.ends = _ends_up_to(node.before)
                raise
            node.outcome = PlanOutcome(error.result)
    return node.outcome


def _first_failure(last: BeamNode, breadth: Breadth) -> tuple[BeamNode, StepFailed] | None:
    """Plan the motions up to a node, until one is not found.

    Under a path constraint many nodes have no path at all, so the first round gives each of those only one search.
    """
    for node in last.chain():
        attempts = 1 if (node.goal.path_tasks or node.item.tasks) and not breadth.number else breadth.attempts
        if not (result := _connect(node, attempts).result).success:
            return node, StepFailed(node.item.step, result, _ends_up_to(node.before))
    return None


def _as_if_alone(node: BeamNode, attempts: int) -> BeamNode | None:
    """Plan a node's motion to any state at its pose goal, as a request of its own would. Return where that ends.

    Nodes are ranked with no path in hand. The quickest may all need a turn of a joint that an obstacle or a path
    constraint forbids.
    """
    if not isinstance(node.goal, ResolvedPoseGoal) or node.goal.end is None:
        return None
    other = replace(node, goal=replace(node.goal, end=None), outcome=None)
    motion = _connect(other, attempts).result.trajectory
    return None if motion is None else replace(other, q=motion.positions[-1])


def plan_in_turn(sequence: ResolvedSequence) -> list[BeamNode]:
    """Return a node for each goal, each with a valid motion, or raise the failure of the step that is in the way."""
    unplanned: StepFailed | None = None  # the last motion that was not found, between nodes that are sound
    dead_end: StepFailed | None = None
    number = 0
    while True:
        breadth, tried_alone = Breadth(number), list[BeamNode | None]()
        search = BeamSearch(sequence, breadth)
        try:
            last: BeamNode | None
            for last in itertools.islice(search.ends(), SEQUENCES.chains):
                while last is not None:
                    if (failure := _first_failure(last, breadth)) is None:
                        return last.chain()
                    (node, new), last = failure, None
                    # A pair that was in the way of a later step says more than that the time ran short.
                    if not (unplanned and unplanned.contact and not new.contact and new.step < unplanned.step):
                        unplanned = new
                    if node.before not in tried_alone:
                        tried_alone.append(node.before)
                        other = _as_if_alone(node, breadth.attempts)
                        last = other and next(search.ends(other), None)
        except StepFailed as error:
            if error.is_late and (reason := unplanned or search.furthest_dead_end(dead_end)):
                raise reason.noting(f"no other way was found within {sequence.clock.deadline:g} s") from None
            raise
        dead_end, number = search.furthest_dead_end(dead_end), number + 1
        reason, guesses_may_help = unplanned or dead_end, unplanned and unplanned.result.status == Status.NO_SOLUTION
        if unplanned and any(item.step == unplanned.step and item.is_point_to_point for item in sequence.items):
            guesses_may_help = False
        had_choice = reason is not None and reason.step > search.first_choice
        if reason and not guesses_may_help and (number >= SEQUENCES.rounds or not had_choice):
            raise reason.noting("other postures and grasps before it were tried too") if had_choice else reason
