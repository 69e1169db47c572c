"""A sequence once its names are checked: its motions, and the state and scene in which each begins."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from komo_ros.collision.frames import SceneFrames
from komo_ros.collision.scene import Obstacle, Scene, index_of
from komo_ros.common.arrays import Array
from komo_ros.common.chance import Chance
from komo_ros.common.errors import InvalidInput, Status, unknown
from komo_ros.kinematics.kinematics import Kinematics
from komo_ros.kinematics.skeleton import Skeleton
from komo_ros.planning.goal_kinds import Goal, NamedGoal, PoseGoal
from komo_ros.planning.goals.destination import Destination
from komo_ros.planning.goals.resolve import resolve
from komo_ros.planning.groups import Group, Groups
from komo_ros.planning.job import Blocked, Job, split_values
from komo_ros.planning.parameters import Parameters
from komo_ros.planning.request import Request, Result
from komo_ros.planning.sequences.scenes import (
    Grip,
    changed_object,
    changed_scene,
    obstacle_named,
    with_grips,
    with_objects,
)
from komo_ros.planning.steps import Attach, Detach, Move, Step
from komo_ros.planning.watch import OutOfTime, Watch

_MOST_PAIRS = 100_000  # of the collision models that a sequence keeps at once, which is about 15 MB


class StepFailed(Exception):
    """One step cannot be done. Its `result` says why, as it would of that step alone."""

    def __init__(self, step: int, result: Result | Callable[[], Result]) -> None:
        self.step, self._result = step, result

    def __str__(self) -> str:
        return self.result.message

    @functools.cached_property
    def result(self) -> Result:
        """It is worded only now, since most failures only make the search try another choice."""
        return self._result if isinstance(self._result, Result) else self._result()

    @property
    def contact(self) -> tuple[str, str] | None:
        """The pair that is in the way, if any."""
        return self.__cause__.contact if isinstance(self.__cause__, Blocked) else self.result.contact

    @property
    def is_late(self) -> bool:
        """Whether nothing but the deadline is at fault."""
        return isinstance(self.__cause__, OutOfTime)

    @property
    def is_final(self) -> bool:
        """Whether no other choice is to be tried."""
        if isinstance(self.__cause__, Blocked):
            return False
        return self.is_late or self.result.status in (Status.CANCELLED, Status.INTERNAL_ERROR)


class Stand(NamedTuple):
    """Where all joints and objects are between two motions."""

    state: Mapping[str, float]
    scene: Scene  # as at the first motion, so that all states share it
    moved: Mapping[str, Obstacle]  # the objects that have changed since


class Leg(NamedTuple):
    """One goal of a sequence."""

    step: int
    goal: Goal
    group: Group
    changes: tuple[Attach | Detach, ...] = ()  # that follow it, up to the next goal
    grips: tuple[Grip, ...] = ()

    def scene_from(self, stand: Stand) -> Scene:
        """Return the scene in which its motion is valid."""
        return with_grips(with_objects(stand.scene, stand.moved), self.grips)


def describe(step: Step) -> str:
    """Return a few words for a step."""
    match step:
        case Attach() | Detach():
            return f"{type(step).__name__.lower()} '{step.object}'"
        case Move():
            return f"move the group '{step.group}'"
        case PoseGoal():
            return f"move '{step.frame}'"
        case NamedGoal():
            return f"go to '{step.name}'"
    return "go to joint values"


@contextlib.contextmanager
def blaming(step: int, group: Group, watch: Watch) -> Iterator[None]:
    """Turn whatever is raised into the failure of one step."""
    try:
        yield
    except StepFailed:
        raise
    except Blocked as error:
        raise StepFailed(step, functools.partial(group.failure, error, watch)) from error
    except Exception as error:
        raise StepFailed(step, group.failure(error, watch)) from error


class _Moving(NamedTuple):
    """What one motion moves: its group's joints, and the objects that links hold meanwhile."""

    skeleton: Skeleton
    holders: Mapping[str, str]

    def shifts(self, hold: Attach) -> bool:
        """Return whether it moves an object against a link."""
        holder = self.skeleton.mount(self.holders[hold.object]).carrier if hold.object in self.holders else 0
        return self.skeleton.moves(self.skeleton.mount(hold.link).carrier, holder)


def _grips(hold: Attach, motions: Iterable[tuple[int, _Moving]], is_release: bool) -> Iterator[tuple[int, Grip]]:
    """Yield the steps in which a hand may touch an object, given the motions from where it takes or leaves it outwards.

    That lasts while the object keeps its place in the hand. The motion that ends it after a release may start in touch.
    """
    links = (hold.link, *hold.touch_links)
    for step, motion in motions:
        if motion.shifts(hold):
            if is_release:
                mounts = motion.skeleton.mounts
                rigid = [name for name in mounts if mounts[name].carrier == mounts[hold.link].carrier]
                yield step, Grip(hold.object, (*links, *rigid), False)
            return
        yield step, Grip(hold.object, links, True)


class Script:
    """Making one refuses every name that is wrong, before any motion is planned."""

    def __init__(self, groups: Groups, request: Request, parameters: Parameters, watch: Watch) -> None:
        self.own, self._request, self.parameters, self.watch = groups.own, request, parameters, watch
        kinematics = groups.own.kinematics
        if request.tasks or request.initial is not None:
            raise InvalidInput(f"a sequence takes no {'tasks' if request.tasks else 'initial trajectory'}")
        position, held = split_values(kinematics, request.start, "the start")
        state = {
            **kinematics.skeleton.held,
            **held,
            **dict(zip(kinematics.joint_names, position.tolist(), strict=True)),
        }
        SceneFrames(kinematics.skeleton.mounts, request.scene)
        self.first = Stand(state, request.scene, {})
        self._jobs: dict[Chance, Job] = {}  # the latest last
        self.legs = self._read(groups)
        if not self.legs or self.legs[0].step or self.legs[0].group is not groups.own:
            for rates in (request.start_velocity, request.start_acceleration):
                if rates is not None and split_values(kinematics, rates, "the start's rates", 0 * position)[0].any():
                    raise InvalidInput("a sequence that starts in motion must begin with a goal of the planned group")

    def _read(self, groups: Groups) -> list[Leg]:
        (state, scene, _), kinematics = self.first, groups.own.kinematics
        legs, taken, released = dict[int, Leg](), dict[int, Attach](), dict[int, Attach]()
        motions: list[tuple[int, _Moving]] = []
        for number, step in enumerate(self._request.sequence):
            with blaming(number, groups.own, self.watch):
                self.watch.check()
                if isinstance(step, Attach | Detach):
                    old, scene = obstacle_named(scene, step.object), changed_scene(kinematics, scene, state, step)
                    if old.link is not None:
                        released[number] = Attach(old.name, old.link, old.touch_links)
                    if isinstance(step, Attach):
                        taken[number] = step
                    if legs:
                        last = legs[max(legs)]
                        legs[last.step] = last._replace(changes=(*last.changes, step))
                    else:
                        self.first = Stand(state, scene, {})
                    continue
                goal = step.goal if isinstance(step, Move) else step
                group = groups.named(step.group, self.watch.check) if isinstance(step, Move) else groups.own
                if isinstance(goal, PoseGoal):
                    frames = SceneFrames(kinematics.skeleton.mounts, scene)
                    for name in (goal.frame, goal.relative_to):
                        if name is not None and name not in frames:
                            raise InvalidInput(unknown("frame", name, frames))
                legs[number] = Leg(number, goal, group)
                holders = {obstacle.name: str(obstacle.link) for obstacle in index_of(scene).held}
                motions.append((number, _Moving(group.kinematics.skeleton, holders)))
        grips = [_grips(hold, [m for m in motions[::-1] if m[0] < at], False) for at, hold in taken.items()]
        grips += [_grips(hold, [m for m in motions if m[0] > at], True) for at, hold in released.items()]
        for at, grip in itertools.chain(*grips):
            legs[at] = legs[at]._replace(grips=(*legs[at].grips, grip))
        return list(legs.values())

    def _alone(self, leg: Leg, stand: Stand) -> Request:
        """Return one motion as a request of its own."""
        if leg.step or leg.group is not self.own:
            return Request(stand.state, leg.goal, scene=leg.scene_from(stand))
        return replace(self._request, goal=leg.goal, sequence=(), scene=leg.scene_from(stand))

    def posed(self, leg: Leg, stand: Stand) -> tuple[Job, Destination]:
        """Check that a motion can begin here, and resolve its goal."""
        request = self._alone(leg, stand)
        job = leg.group.job(request, self.parameters, self.watch)
        return job, resolve(job, request)

    def keep(self, job: Job) -> Job:
        """Keep a job for `job_of`, and forget the oldest ones if their scenes are large."""
        self._jobs[job.chance] = job
        while len(self._jobs) > 1 and len(self._jobs) * len(job.world.model.pairs) > _MOST_PAIRS:
            del self._jobs[next(iter(self._jobs))]
        return job

    def job_of(self, leg: Leg, stand: Stand, chance: Chance) -> Job:
        """Return the job with this random generator, made anew if it has been forgotten."""
        job = self._jobs.pop(chance, None)
        return self.keep(job or replace(self.posed(leg, stand)[0], chance=chance))

    def after(self, leg: Leg, stand: Stand, end: Array) -> Stand:
        """Return how things stand for the next goal, once a motion has ended at `end`."""
        state = {**stand.state, **dict(zip(leg.group.kinematics.joint_names, end.tolist(), strict=True))}
        moved = dict(stand.moved)
        for change in leg.changes:
            old = moved.get(change.object) or obstacle_named(stand.scene, change.object)
            moved[old.name] = changed_object(self.own.kinematics, old, state, change)
        return Stand(state, stand.scene, moved)


def legs_by_step(kinematics: Kinematics, skipped: Mapping[frozenset[str], str], request: Request) -> dict[int, Leg]:
    """Return each goal of a sequence, for whoever runs its motions."""
    return {leg.step: leg for leg in Script(Groups(kinematics, skipped), request, Parameters(), Watch()).legs}
