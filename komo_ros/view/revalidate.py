"""How much of a result's picture still holds once the scene has changed."""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from komo_ros.collision.geometry.bvh_cache import never_cancelled
from komo_ros.collision.scene import Scene
from komo_ros.common.errors import KomoError, Status
from komo_ros.description.shapes import PointCloud
from komo_ros.planning.base.request import Attach, Detach, PoseGoal
from komo_ros.planning.sequences.resolve import StepFailed
from komo_ros.supervisor.path_check import accepted_contacts, first_block
from komo_ros.view.drawing import DisplayedResult, TimedMotion, goal_of
from komo_ros.view.failure import contact_items, measure_contact
from komo_ros.view.items import (
    PATH,
    PLAN,
    RED,
    Color,
    Item,
    Label,
    Solid,
)
from komo_ros.view.tuning import TUNING

_AHEAD = np.linspace(0.0, 0.1, 21)  # seconds after the last instant that is known to be free


class ResultPicture(NamedTuple):
    """What is shown of a result: `items`, the pair that is in contact, and whether its motion is valid."""

    items: list[Item]
    touching: tuple[str, ...] = ()
    valid: bool = False


GONE = ResultPicture([])  # of a result that says nothing about the present scene


def _assumptions(displayed: DisplayedResult, scene: Scene) -> list[object]:
    """Return what a result takes for granted: what the robot holds or will hold, and what its goals refer to."""
    steps = map(goal_of, displayed.request.sequence)
    goals = [goal for goal in (displayed.request.goal, *steps) if isinstance(goal, PoseGoal)]
    names = {step.object for step in displayed.request.sequence if isinstance(step, Attach | Detach)}
    names |= {name for goal in goals for name in (goal.frame, goal.relative_to, goal.workpiece) if name}
    markers = []
    for marker in scene.markers[::-1]:  # each follows its parent
        if marker.name in names:
            markers.append(marker)
            names.add(marker.parent)
    return [*markers, *(o for o in scene.obstacles if o.link is not None or o.name in names)]


def _solid_part(scene: Scene) -> list[object]:
    return [*(o for o in scene.obstacles if not isinstance(o.shape, PointCloud)), *scene.allowed]


def _reason(displayed: DisplayedResult) -> str:
    """Return why a request failed. The message of a collision at either end is too long for a picture."""
    result, contact = displayed.result, displayed.contact
    end = {Status.START_IN_COLLISION: "start", Status.GOAL_IN_COLLISION: "goal"}.get(result.status)
    if end is None or contact is None or result.step is not None:
        return result.message
    how = "touches" if contact.gap <= TUNING.same_gap else "is too near to"
    return f"the {end} is in collision: '{contact.pair[0]}' {how} '{contact.pair[1]}'"


class RevalidatedResult:
    """A result, judged anew in each scene. `color` is that of its ghosts, and `path_color` that of a valid path."""

    def __init__(self, displayed: DisplayedResult, color: Color = PLAN, path_color: Color = PATH) -> None:
        self.displayed, self._color, self._path_color = displayed, color, path_color
        self._last: tuple[Scene, ResultPicture] | None = None

    def within(self, scene: Scene) -> ResultPicture:
        """Return what is true of the result in a scene. As long as all of it is, that is the same object."""
        if (last := self._last) is None or last[0] is not scene:
            try:
                picture = self._as_planned if scene is self.displayed.request.scene else self._judged(scene)
            except (KomoError, StepFailed):  # something that it names is gone
                picture = GONE
            self._last = last = scene, picture
        return last[1]

    @functools.cached_property
    def _as_planned(self) -> ResultPicture:
        displayed, result = self.displayed, self.displayed.result
        if result.success:
            return ResultPicture([*displayed.robots(self._color), *displayed.lines(self._path_color)], (), True)
        return self._refused(displayed)

    def _refused(self, displayed: DisplayedResult) -> ResultPicture:
        lines, world, start = displayed.lines(), *displayed.setting
        position = lines[0].points[0] if lines else world.transform(world.robot.links[-1].name, start)[:3, 3]
        robots = displayed.robots(self._color)
        marks = (item for item in robots if isinstance(item, Solid) and item.group == "limit_place")
        position = next((mark.pose[:3, 3] for mark in marks), position)
        if displayed.contact is not None:
            position = displayed.contact.position
        why = Label("reason", _reason(displayed), position, RED)
        return ResultPicture([*robots, *lines, why], displayed.touching)

    def _judged(self, scene: Scene) -> ResultPicture:
        old = self.displayed
        if _assumptions(old, scene) != _assumptions(old, old.request.scene):
            return GONE
        new = DisplayedResult(old.planner, replace(old.request, scene=scene), old.result)
        if old.result.success:
            blocked = (self._blocked(*both) for both in zip(old.segments, new.segments, strict=True))
            return next(filter(None, blocked), self._as_planned)
        if scene.link_padding != old.request.scene.link_padding:
            return GONE
        if old.contact is None:
            return self._as_planned if _solid_part(scene) == _solid_part(old.request.scene) else GONE
        allowed = {*old.contact.pair} in [{*pair} for pair in scene.allowed]
        if allowed or new.contact is None:
            return GONE
        if new.contact.gap > max(old.contact.gap, old.required_clearance) + TUNING.same_gap:
            return GONE
        return self._as_planned if np.allclose(new.contact.position, old.contact.position) else self._refused(new)

    def _blocked(self, planned: TimedMotion, now: TimedMotion) -> ResultPicture | None:
        """Judge a motion as an execution would."""
        trajectory, parameters = planned.trajectory, planned.result.parameters
        accepted = accepted_contacts(planned.world, parameters, trajectory)
        if (block := first_block(now.world, trajectory, float(trajectory.times[0]), never_cancelled, accepted)) is None:
            return None
        paths = [line for line in self.displayed.lines(RED) if line.group == "tool_path"]
        world, why = now.world.with_rules(accepted.rules), f"this plan is no longer valid: {block.why}"
        position = paths[0].points[-1] if paths else np.zeros(3)
        for q in trajectory.sample(block.s + _AHEAD):
            if pair := world.contact(q):
                found = measure_contact(now.world, q, pair)
                items = contact_items(found, self._color, parameters.required_clearance)
                return ResultPicture([*items, *paths, Label("reason", why, found.position, RED)], pair)
        return ResultPicture([*paths, Label("reason", why, position, RED)])
