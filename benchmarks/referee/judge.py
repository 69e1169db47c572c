"""Judge a result against its request. A single motion is a sequence of one step."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

import komo_ros as komo

from referee.contacts import ContactCheck
from referee.efforts import check_efforts, check_holding
from referee.goals import Blends, check_joint_goal, check_pose_goal
from referee.kinematics import inverse
from referee.motion import Motion, check_limits
from referee.rules import Rules, Violation
from referee.snapshots import Snapshots, grip_links
from referee.tasks import check_task

_AT_REST = komo.Attach | komo.Detach | komo.Wait | komo.Call  # the steps that are no motion


@dataclass(frozen=True)
class Judgement:
    violations: list[Violation]  # none if the result is valid
    scene: komo.Scene  # as the last step leaves it
    slides: dict[frozenset[str], float]  # each pair that overlaps at an end, and the most metres that it then travels


class _Move(NamedTuple):
    """All that is asked of one motion: the request's settings, with its step's own over them."""

    goal: object
    rules: Rules
    tasks: tuple[komo.Task, ...]
    joint_ranges: dict[str, tuple[float, float]]
    passes: bool  # whether it is to end in motion
    blend_radius: float


class _Grip(NamedTuple):
    """Links take hold of an object, or let go of it, before the motion with the index `before`."""

    before: int
    object: str
    links: tuple[str, ...]  # the holding link, then the touch links
    lets_go: bool


class Referee:
    """`joint_names` and `parameters` are the planner's: the order of joints in a list, and what requests override."""

    def __init__(self, robot, joint_names, parameters=None):
        self.robot, self.joint_names, self.parameters = robot, joint_names, parameters or {}

    def judge(self, request, result):
        """Return all that is wrong with a result that claims success."""
        steps, parts = (request.sequence, result.segments) if request.sequence else ([request.goal], [result])
        moves = list(self._moves(request, steps))
        if len(parts) != len(moves) or any(part.trajectory is None for part in parts):
            return Judgement([Violation("segments", "there is not one trajectory for each goal")], request.scene, {})
        motions, grips, scene = self._replay(request, steps, parts)
        gripping, released = _grip_exemptions(motions, grips)
        violations, slides = [], {}
        rates = [self._by_name(request.start_velocity), self._by_name(request.start_acceleration)]
        for index, (move, motion, part) in enumerate(zip(moves, motions, parts, strict=True)):
            rules, following = move.rules, parts[index + 1].trajectory.joint_names if move.passes else ()
            before = moves[index - 1]  # which for the first is the last, and that has no radius
            blends = Blends(before.blend_radius, move.blend_radius, before.goal)
            contacts = ContactCheck(motion, rules, gripping[index], released[index])
            found = [
                *motion.check_start(*rates, rules),
                *_check_end(motion, following, () if blends.last else result.warnings),
                *check_limits(self.robot, part.trajectory, rules),
                *motion.check_ranges(move.joint_ranges, rules),
                *check_efforts(motion, rules),
                *contacts.violations,
                *self._check_goal(motion, move.goal, part, rules, blends),
                *(violation for task in move.tasks for violation in check_task(motion, task, rules)),
            ]
            rates = motion.end_rates() if move.passes else [{}, {}]
            violations += [Violation(kind, f"motion {index}: {text}") for kind, text in found]
            for names, slide in contacts.slides:
                slides[names] = max(slides.get(names, 0.0), slide)
        if motions and any(grip.before == len(motions) and not grip.lets_go for grip in grips):
            rules = Rules.from_parameters({**self.parameters, **request.parameters})
            found = check_holding(self.robot, scene, motions[-1].end, rules)
            violations += [Violation(kind, f"after the last motion: {text}") for kind, text in found]
        return Judgement(violations, scene, slides)

    def _moves(self, request, steps):
        """The robot rests at the end, and for every step that is no motion, whatever the step before asks for."""
        for step, following in zip(steps, [*steps[1:], komo.Wait(0)], strict=True):
            if not isinstance(step, _AT_REST):
                own = step if isinstance(step, komo.Move) else komo.Move(komo.JointGoal({}))
                yield _Move(
                    getattr(step, "goal", step),
                    Rules.from_parameters({**self.parameters, **request.parameters, **own.parameters}),
                    (*request.tasks, *own.tasks),
                    {**request.joint_ranges, **own.joint_ranges},
                    not own.stop and not isinstance(following, _AT_REST),
                    own.blend_radius,
                )

    def _by_name(self, values, names=None):
        if values is None or isinstance(values, Mapping):
            return dict(values or {})
        return dict(zip(names or self.joint_names, values, strict=True))

    def _replay(self, request, steps, parts):
        """Return the motions, each in the scene that the steps before it leave; the grips; and the last scene."""
        state = {name: np.clip(0.0, limits.lower, limits.upper) for name, limits in self.robot.limits.items()}
        state |= self._by_name(request.start)
        scene, motions, grips = request.scene, [], []
        for step in steps:
            if not isinstance(step, _AT_REST):
                motions.append(Motion(self.robot, scene, state, parts[len(motions)].trajectory))
                state = motions[-1].end
            if not isinstance(step, komo.Attach | komo.Detach):
                continue
            now = Snapshots(self.robot, scene, state, ())
            old = now.obstacles[step.object]
            link, *touch_links = grip_links(step) if isinstance(step, komo.Attach) else (None,)
            pose = komo.Pose.from_matrix(inverse(now.poses(link)[0]) @ now.poses(old.name)[0])
            new = replace(old, pose=pose, link=link, touch_links=touch_links)
            scene = replace(scene, obstacles=[new if obstacle is old else obstacle for obstacle in scene.obstacles])
            grips += [_Grip(len(motions), old.name, grip_links(held), held is old) for held in (old, new) if held.link]
        return motions, grips, scene

    def _check_goal(self, motion, goal, result, rules, blends):
        if isinstance(goal, komo.PoseGoal):
            return check_pose_goal(motion, goal, result, rules, blends)
        if blends.last:
            raise NotImplementedError("the referee cannot judge a blend radius at a joint goal")
        names = motion.trajectory.joint_names
        if isinstance(goal, komo.NamedGoal):
            return check_joint_goal(motion, self.robot.named_states[goal.name])
        return () if goal is None else check_joint_goal(motion, self._by_name(goal.joints, names))


def _check_end(motion, following, warnings):
    """Only the joints that the `following` motion takes over may still move. If none does, a warning must say so."""
    moving = {name for rates in motion.end_rates() for name in rates}
    if not moving <= set(following):
        yield Violation("rest", "it does not end at rest")
    if following and not moving and not any("stop" in text for text in warnings):
        yield Violation("stop", "it stops at a goal that it is to pass, and no warning says so")


def _grip_exemptions(motions, grips):
    """Return for each motion the pairs that count as holding, and those that have just stopped counting so.

    Before an attach and after letting go, a hand counts as holding for as long as it does not move against the object.
    """
    gripping, released = [set() for _ in motions], [set() for _ in motions]
    for grip in grips:
        pairs = {frozenset((grip.object, link)) for link in grip.links}
        for index in range(grip.before, len(motions)) if grip.lets_go else reversed(range(grip.before)):
            if motions[index].moves(grip.links[0], grip.object):
                released[index] |= pairs if grip.lets_go else set()
                break
            gripping[index] |= pairs
    return gripping, released
