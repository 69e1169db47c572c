"""A sequence once its names are checked: its motions, and the state and scene in which each begins."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from komo_ros.collision.geometry.bvh_cache import never_cancelled
from komo_ros.collision.scene import Obstacle, Scene, SceneFrames, index_of
from komo_ros.common.arrays import Array
from komo_ros.common.errors import InvalidInput, Status, unknown
from komo_ros.description.shapes import Pose
from komo_ros.jit.vectors import Rng
from komo_ros.kinematics.kinematics import Kinematics
from komo_ros.planning.base.context import (
    GroupModel,
    GroupModels,
    PlanningContext,
    RequestClock,
    StateInCollision,
    Timeout,
    split_values,
)
from komo_ros.planning.base.parameters import Parameters
from komo_ros.planning.base.request import (
    Attach,
    Call,
    Detach,
    Goal,
    Move,
    NamedGoal,
    PoseGoal,
    Request,
    Result,
    Step,
    Wait,
)
from komo_ros.planning.goals.goal import ResolvedGoal
from komo_ros.planning.goals.pose_goal import resolve
from komo_ros.planning.sequences.grips import Grip, MovedBodies, grips_around, with_grips
from komo_ros.planning.sequences.region_move import RegionMove
from komo_ros.planning.tuning import SEQUENCES
from komo_ros.tasks.task import Task
from komo_ros.validation.locked_joints import load_carriers


def obstacle_named(scene: Scene, name: str) -> Obstacle:
    """Return an obstacle, held or not, or refuse the name."""
    for obstacle in scene.obstacles:
        if obstacle.name == name:
            return obstacle
    raise InvalidInput(unknown("object", name, [obstacle.name for obstacle in scene.obstacles]))


def changed_object(
    kinematics: Kinematics, old: Obstacle, state: Mapping[str, float], step: Attach | Detach
) -> Obstacle:
    """Return an object after an attach or a detach with the joints at `state`. It does not move.

    Attaching a held object hands it over. A detached one is an obstacle like any other, to the fingers too: leave to
    touch it would outlive the grasp. What lets them close on it and let go of it is `with_grips`, for one motion.
    """
    q, locked = split_values(kinematics, state, "the state")
    placed = kinematics.holding(locked)
    T_root_object = old.pose.matrix if old.link is None else placed.transform(old.link, q) @ old.pose.matrix
    if isinstance(step, Attach):
        pose = Pose.from_matrix(np.linalg.inv(placed.transform(step.link, q)) @ T_root_object)
        return replace(old, pose=pose, link=step.link, touch_links=step.touch_links)
    if old.link is None:
        raise InvalidInput(f"'{old.name}' cannot be detached, since nothing holds it")
    return replace(old, pose=Pose.from_matrix(T_root_object), link=None, touch_links=())


def with_objects(scene: Scene, objects: Mapping[str, Obstacle]) -> Scene:
    """Return a scene with these in place of the obstacles of the same names."""
    return replace(scene, obstacles=[objects.get(each.name, each) for each in scene.obstacles]) if objects else scene


def changed_scene(kinematics: Kinematics, scene: Scene, state: Mapping[str, float], step: Attach | Detach) -> Scene:
    """Return the scene after an attach or a detach with the joints at `state`."""
    changed = with_objects(
        scene, {step.object: changed_object(kinematics, obstacle_named(scene, step.object), state, step)}
    )
    SceneFrames(kinematics.kinematic_tree.placements, changed)  # refuses unknown touch links
    return changed


class StepFailed(Exception):
    """One step cannot be done. Its `result` says why, as it would of that step alone.

    `ends` are the positions at the earlier goals from which it was tried, as far as they are known.
    """

    def __init__(self, step: int, result: Result | Callable[[], Result], ends: Sequence[Array] = ()) -> None:
        self.step, self._result, self.ends = step, result, ends

    def __str__(self) -> str:
        return self.result.message

    @functools.cached_property
    def result(self) -> Result:
        """It is worded only now, since most failures only make the search try another choice."""
        return self._result if isinstance(self._result, Result) else self._result()

    def noting(self, note: str) -> "StepFailed":
        """Return the same failure, with a clause added to its message."""
        return StepFailed(self.step, replace(self.result, message=f"{self.result.message}; {note}"), self.ends)

    @property
    def contact(self) -> tuple[str, str] | None:
        """The pair that is in the way, if any."""
        return self.__cause__.contact if isinstance(self.__cause__, StateInCollision) else self.result.contact

    @property
    def is_late(self) -> bool:
        """Whether nothing but the deadline is at fault."""
        return isinstance(self.__cause__, Timeout)

    @property
    def is_final(self) -> bool:
        """Whether no other choice is to be tried."""
        if isinstance(self.__cause__, StateInCollision):
            return False
        return self.is_late or self.result.status in (Status.CANCELLED, Status.INTERNAL_ERROR)


class SequenceState(NamedTuple):
    """Where all joints and objects are between two motions."""

    state: Mapping[str, float]
    scene: Scene  # as at the first motion, so that all states share it
    moved: Mapping[str, Obstacle]  # the objects that have changed since


class SequenceItem(NamedTuple):
    """One goal of a sequence."""

    step: int
    goal: Goal
    group: GroupModel
    parameters: Parameters  # the step's on top of the request's, and so are the ranges
    joint_ranges: Mapping[str, Sequence[float]]
    tasks: Sequence[Task]
    stop: bool
    changes: tuple[Attach | Detach, ...] = ()  # that follow it, up to the next goal
    grips: tuple[Grip, ...] = ()
    max_points: int = 0  # its share of the parameter, if it has to share that with other motions
    blend_radius: float = 0.0
    region: RegionMove | None = None  # the step, if it stands for a request of MoveIt's

    @property
    def is_point_to_point(self) -> bool:
        """Whether the joints must move along a straight line."""
        return self.region is not None and self.region.request.is_point_to_point

    def scene_from(self, start: SequenceState) -> Scene:
        """Return the scene in which its motion is valid."""
        return with_grips(with_objects(start.scene, start.moved), self.grips)


def describe(step: Step) -> str:
    """Return a few words for a step."""
    match step:
        case Attach() | Detach():
            return f"{type(step).__name__.lower()} '{step.object}'"
        case Wait():
            return f"wait {step.seconds:g} s"
        case Call():
            return f"call '{step.service}'" + ("" if step.value is None else f" with {str(step.value).lower()}")
        case Move():
            return f"move the group '{step.group}'" if step.group else describe(step.goal)
        case PoseGoal():
            return f"move '{step.frame}'"
        case NamedGoal():
            return f"go to '{step.name}'"
    return "go to joint values"


@contextlib.contextmanager
def blaming(step: int, group: GroupModel, clock: RequestClock) -> Iterator[None]:
    """Turn whatever is raised into the failure of one step."""
    try:
        yield
    except StepFailed:
        raise
    except StateInCollision as error:
        raise StepFailed(step, functools.partial(group.failure, error, clock)) from error
    except Exception as error:
        raise StepFailed(step, group.failure(error, clock)) from error


def _require_blendable(item: SequenceItem, then: SequenceItem) -> None:
    """Refuse a blend radius that has no frame, or that would cut short a line which is promised whole."""
    ends = [(each, key) for each, key in ((item, "approach"), (then, "depart")) if isinstance(each.goal, PoseGoal)]
    lines = [(each.step, key) for each, own in ends for key in (own, "straight_line") if getattr(each.goal, key)]
    if not item.blend_radius or ((ends or item.region) and not lines):
        return
    message = "blend_radius is measured at the frame of a pose goal, and neither this step nor the next has one"
    if lines:
        message = f"blend_radius would cut the {lines[0][1]} of step {lines[0][0]}; give that line as a Cartesian step"
    raise StepFailed(item.step, Result(status=Status.INVALID_REQUEST, message=message))


class ResolvedSequence:
    """Making one refuses every name that is wrong, before any motion is planned."""

    def __init__(self, groups: GroupModels, request: Request, parameters: Parameters, clock: RequestClock) -> None:
        self.own, self._request, self.parameters, self.clock = groups.own, request, parameters, clock
        kinematics = groups.own.kinematics
        if request.tasks:
            raise InvalidInput("a sequence takes no tasks: give them to its steps")
        if request.initial is not None:
            raise InvalidInput("a sequence takes no initial trajectory")
        position, locked = split_values(kinematics, request.start, "the start")
        planned = dict(zip(kinematics.joint_names, position.tolist(), strict=True))
        state = {**kinematics.kinematic_tree.locked, **locked, **planned}
        SceneFrames(kinematics.kinematic_tree.placements, request.scene)
        self.first = SequenceState(state, request.scene, {})
        self._contexts: dict[Rng, PlanningContext] = {}  # the latest last
        self.items = self._read(groups)
        self._require_motion_after_passing()
        self._require_other_joints_beside()
        if not self.items or self.items[0].step or self.items[0].group is not groups.own:
            for rates in (request.start_velocity, request.start_acceleration):
                if rates is not None and split_values(kinematics, rates, "the start's rates", 0 * position)[0].any():
                    raise InvalidInput("a sequence that starts in motion must begin with a goal of the planned group")

    def _item(self, number: int, move: Move, groups: GroupModels) -> SequenceItem:
        for name in ("deadline", "threads"):
            if name in move.parameters:
                raise InvalidInput(f"{name} is a parameter of the whole sequence, and not of a step")
        for name in move.joint_ranges:
            if name not in self.first.state:
                raise InvalidInput(f"joint_ranges names an {unknown('joint', name, self.first.state)}")
        group = groups.named(move.group, self.clock.check) if move.group else groups.own
        parameters = self.parameters.updated(move.parameters, "step")
        ranges = {**self._request.joint_ranges, **move.joint_ranges}
        item = SequenceItem(number, move.goal, group, parameters, ranges, move.tasks, move.stop)
        return item._replace(blend_radius=move.blend_radius, region=move if isinstance(move, RegionMove) else None)

    def _require_motion_after_passing(self) -> None:
        steps = self._request.sequence
        for item, then in itertools.zip_longest(self.items, self.items[1:]):
            if item.stop:
                continue
            if item.step + 1 == len(steps):
                why = "this is the last step"
            elif then is None or then.step != item.step + 1:
                why = f"the robot must rest for step {item.step + 1} ({describe(steps[item.step + 1])})"
            elif then.group.kinematics.joint_names != item.group.kinematics.joint_names:
                why = f"step {then.step} moves another group"
            else:
                _require_blendable(item, then)
                continue
            message = f"stop: false needs a goal of the same group as the next step, but {why}"
            raise StepFailed(item.step, Result(status=Status.INVALID_REQUEST, message=message))

    def _require_other_joints_beside(self) -> None:
        steps, moving = self._request.sequence, dict[str, int]()  # the step of each joint, of those that run at once
        for before, item in zip([None, *self.items], self.items, strict=False):
            joints, step = item.group.kinematics.joint_names, steps[item.step]
            if not (isinstance(step, Move) and step.concurrent):
                moving = dict.fromkeys(joints, item.step)
                continue
            if before is None or before.step != item.step - 1:
                why = f"step {item.step - 1} has no goal" if item.step else "this is the first step"
            elif shared := [name for name in joints if name in moving]:
                why = f"step {moving[shared[0]]} moves '{shared[0]}' too"
            else:
                moving |= dict.fromkeys(joints, item.step)
                continue
            message = f"concurrent needs a goal for other joints as the step before, but {why}"
            raise StepFailed(item.step, Result(status=Status.INVALID_REQUEST, message=message))

    def _read(self, groups: GroupModels) -> list[SequenceItem]:
        (state, scene, _), kinematics = self.first, groups.own.kinematics
        items, taken, released = dict[int, SequenceItem](), dict[int, Attach](), dict[int, Attach]()
        motions: list[tuple[int, MovedBodies]] = []
        for number, step in enumerate(self._request.sequence):
            with blaming(number, groups.own, self.clock):
                self.clock.check()
                if isinstance(step, Attach | Detach):
                    old, scene = obstacle_named(scene, step.object), changed_scene(kinematics, scene, state, step)
                    if old.link is not None:
                        released[number] = Attach(old.name, old.link, old.touch_links)
                    if isinstance(step, Attach):
                        taken[number] = step
                    if items:
                        last = items[max(items)]
                        items[last.step] = last._replace(changes=(*last.changes, step))
                    else:
                        self.first = SequenceState(state, scene, {})
                    continue
                if isinstance(step, Wait | Call):
                    continue
                items[number] = item = self._item(number, step if isinstance(step, Move) else Move(step), groups)
                if isinstance(goal := item.goal, PoseGoal):
                    frames = SceneFrames(kinematics.kinematic_tree.placements, scene)
                    for name in (goal.frame, goal.relative_to, goal.workpiece):
                        if name is not None and name not in frames:
                            raise InvalidInput(unknown("frame", name, frames))
                holders = {obstacle.name: str(obstacle.link) for obstacle in index_of(scene).held}
                motions.append((number, MovedBodies(item.group.kinematics.kinematic_tree, holders)))
        grips = [grips_around(hold, [m for m in motions[::-1] if m[0] < at], False) for at, hold in taken.items()]
        grips += [grips_around(hold, [m for m in motions if m[0] > at], True) for at, hold in released.items()]
        for at, grip in itertools.chain(*grips):
            items[at] = items[at]._replace(grips=(*items[at].grips, grip))
        return list(items.values())

    def resolve_item(self, item: SequenceItem, start: SequenceState) -> tuple[PlanningContext, ResolvedGoal]:
        """Check that a motion can begin here, and resolve its goal."""
        request = Request(
            start.state, item.goal, tasks=item.tasks, scene=item.scene_from(start), joint_ranges=item.joint_ranges
        )
        if not item.step and item.group is self.own:  # it may start in motion
            given = self._request
            request = replace(
                request,
                start=given.start,
                start_velocity=given.start_velocity,
                start_acceleration=given.start_acceleration,
            )
        parameters = item.parameters.updated({"max_points": item.max_points} if item.max_points else {}, "sequence")
        context = item.group.context(request, parameters, self.clock)
        goal = resolve(context, request)
        return context, item.region.bounded(context, goal) if item.region else goal

    def keep(self, context: PlanningContext) -> PlanningContext:
        """Keep a context for `context_of`, and forget the oldest ones if their scenes are large."""
        self._contexts[context.rng] = context
        while len(self._contexts) > 1 and len(self._contexts) * len(context.world.model.pairs) > SEQUENCES.kept_pairs:
            del self._contexts[next(iter(self._contexts))]
        return context

    def context_of(self, item: SequenceItem, start: SequenceState, rng: Rng) -> PlanningContext:
        """Return the context with this random generator, made anew if it has been forgotten."""
        context = self._contexts.pop(rng, None)
        return self.keep(context or replace(self.resolve_item(item, start)[0], rng=rng))

    def after(self, item: SequenceItem, start: SequenceState, end: Array) -> SequenceState:
        """Return the state for the next goal, once a motion has ended at `end`."""
        joints = {**start.state, **dict(zip(item.group.kinematics.joint_names, end.tolist(), strict=True))}
        moved = dict(start.moved)
        for change in item.changes:
            old = moved.get(change.object) or obstacle_named(start.scene, change.object)
            moved[old.name] = changed_object(self.own.kinematics, old, joints, change)
        return SequenceState(joints, start.scene, moved)

    def overload_at_rest(self, item: SequenceItem | None, start: SequenceState, end: Array) -> StepFailed | None:
        """Return the failure of an attach that follows a motion, if its mass cannot be held and no motion checks that.

        With no `item`, that is an attach before the first motion.
        """
        steps, first, state = self._request.sequence, item.step + 1 if item else 0, dict(start.state)
        last = next((each.step for each in self.items if each.step >= first), len(steps))
        changes = [(k, step) for k, step in enumerate(steps) if first <= k < last and isinstance(step, Attach | Detach)]
        if self.parameters.check_efforts == "never" or not any(each.mass for each in start.scene.obstacles):
            return None
        state |= zip(item.group.kinematics.joint_names, end.tolist(), strict=True) if item else ()
        scene = with_objects(start.scene, start.moved) if item else self._request.scene
        for number, step in changes if last == len(steps) else changes[:-1]:
            scene = changed_scene(self.own.kinematics, scene, state, step)
            held = Scene([each for each in index_of(scene).held if each.mass])
            carriers = load_carriers(self.own.world(held, None, never_cancelled), self.parameters.effort_scaling)
            if isinstance(step, Attach) and carriers and (violation := carriers.holding_violation(state)):
                return StepFailed(number, Result(status=Status.GOAL_OUT_OF_LIMITS, message=violation))
        return None


def items_by_step(
    kinematics: Kinematics, skipped: Mapping[frozenset[str], str], request: Request
) -> dict[int, SequenceItem]:
    """Return each goal of a sequence, for whoever runs its motions."""
    sequence = ResolvedSequence(GroupModels(kinematics, skipped), request, Parameters(), RequestClock())
    return {item.step: item for item in sequence.items}
