"""The whole picture of a live robot. It shows nothing that has ceased to be true.

The dragged goal's part of the picture: green when its plan is valid, and red with the reason when not.
"""

import time
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from komo_ros.collision.scene import Scene, index_of
from komo_ros.common.errors import Status
from komo_ros.description.shapes import Pose
from komo_ros.planning.base.context import split_values
from komo_ros.planning.base.request import Result
from komo_ros.view.drawing import DisplayedResult
from komo_ros.view.interactive import Asked, GoalMarker, PreviewResult, RobotSnapshot, RunningMotion, is_at
from komo_ros.view.items import (
    GREEN,
    GREY,
    PLAN,
    RED,
    Color,
    Item,
    Label,
    Solid,
    faded,
    ghost,
    obstacle_solids,
    tool_frames,
)
from komo_ros.view.revalidate import GONE, RevalidatedResult, Sight

PAUSE = 1.0  # seconds at the end of a preview


def _lone_hand(outcome: DisplayedResult, frame: str, target: Pose) -> list[Item]:
    """Return the hand where it was dragged to, for a goal that no state of the arm belongs to."""
    world, start = outcome.setting
    placement, shift = world.kinematic_tree.placement, target.matrix @ np.linalg.inv(world.transform(frame, start))
    hand = {placement(frame).body}
    for body, parent in enumerate(world.kinematic_tree.bodies["parent"].tolist()):
        if parent in hand:
            hand.add(body)
    solids = ghost(world, start, "contact", faded(RED, 0.45))
    return [solid._replace(pose=shift @ solid.pose) for solid in solids if placement(solid.name).body in hand]


def _of_answer(answer: PreviewResult, sight: Sight) -> tuple[list[Item], str]:
    """Return an answer's items and its sentence. The handle stands in place of the target's axes."""
    assert answer.standing is not None
    outcome, items = answer.standing.outcome, [item for item in sight.items if item.group not in ("target", "reason")]
    if sight.valid:
        return items, f"valid: {outcome.duration:.3g} s"
    if not items and isinstance(answer.wish.target, Pose):
        items = _lone_hand(outcome, answer.wish.frame, answer.wish.target)
    return items, next(item.text for item in sight.items if isinstance(item, Label))


class GoalPicture:
    """`shown` is the answer that the last sight was of, if that was valid."""

    def __init__(self, handle: GoalMarker) -> None:
        self._handle, self._source, self._sight = handle, GONE, GONE
        self._drawn: tuple[object, ...] = ()
        self.shown: PreviewResult | None = None

    def look(self, now: RobotSnapshot) -> Sight:
        """Return what to show. While that stays the same, it is the same object."""
        handle, wish, answer, sight = self._handle, self._handle.live.wish, self._handle.live.answer, GONE
        if wish.target is None or now.executing or (answer is not None and answer.wish[:2] != wish[:2]):
            answer = None
        # While the goal is dragged its plan lags a little. But one that clients have kept waiting is not shown.
        if answer is not None and answer.wish is not wish and handle.live.waits:
            answer = None
        if answer is not None and answer.standing is not None:
            start = answer.standing.outcome.request.start
            assert isinstance(start, Mapping)
            sight = answer.standing.within(now.scene) if is_at(now.state, start) else GONE
        drawn = wish.target is None, answer, handle.notice, handle.pose(), handle.live.waits, now.executing
        if drawn != self._drawn or sight is not self._source:
            self._drawn, self._source, self.shown = drawn, sight, answer if sight.valid else None
            self._sight = self._drawing(answer, sight, now.executing)
        return self._sight

    def _drawing(self, answer: PreviewResult | None, sight: Sight, executing: bool) -> Sight:
        handle, items = self._handle, list[Item]()
        if answer is not None and sight is not GONE:
            (items, text), color = _of_answer(answer, sight), GREEN if sight.valid else RED
        elif answer is not None and answer.remark:
            text, color = answer.remark, RED if answer.final else GREY
        elif handle.live.wish.target is None or executing:
            text, color = "", GREY
        else:
            text, color = "waiting for a client's request" if handle.live.waits else "planning", GREY
        if handle.notice:
            text, color = handle.notice, RED
        if text:
            items = [*items, Label("status", text, np.array(handle.pose().position), color)]
        return sight._replace(items=[item._replace(group=f"goal_{item.group}") for item in items])


def _joined(scene: Scene, asked: Asked | None) -> Scene:
    """Return the scene with a request's own obstacles. It is the request's very scene, if nothing has changed."""
    if asked is None or not asked.own_obstacles:
        return scene
    taken = index_of(scene).names
    whole = replace(scene, obstacles=(*scene.obstacles, *(o for o in asked.own_obstacles if o.name not in taken)))
    return asked.request.scene if whole == asked.request.scene else whole


def _of_motion(motion: RunningMotion, state: Mapping[str, float]) -> Sight:
    """Return the path and the goal of a running motion. Afterwards there is only its trace, or why it stopped."""
    result = Result(status=Status.SUCCESS, message="", trajectory=motion.trajectory)
    outcome = DisplayedResult(motion.asked.planner, motion.asked.request, result)
    paths: list[Item] = [
        line._replace(color=GREY, width=line.width / 2) if motion.ending else line
        for line in outcome.lines()
        if line.group == "tool_path"
    ]
    if motion.ending is None:
        return Sight([*paths, *outcome.robots(on_the_way=False)])
    if motion.ending.status == Status.SUCCESS:
        return Sight(paths)
    world, start = outcome.setting
    q = split_values(world.kinematics, state, "the state", start)[0]
    return Sight(
        [Label("reason", motion.ending.message, world.transform(tool_frames(world.kinematics)[-1], q)[:3, 3], RED)]
    )


class LiveDisplay:
    """One thread calls `note` often, and `still` after it if somebody looks. Another may call `moving`."""

    def __init__(self, handle: GoalMarker) -> None:
        self._handle, self._goal = handle, GoalPicture(handle)
        self._now, self._wish = RobotSnapshot(Scene(), {}), handle.live.wish
        self._standing: RevalidatedResult | None = None
        self._stood_at: Mapping[str, float] = {}  # when the client's plan came
        self._executed, self._news = False, ""  # which came last: a plan, a motion or a goal
        self._of_motion: tuple[RunningMotion | None, Sight] = None, GONE
        self._scene: tuple[Scene, Asked | None, Scene] = self._now.scene, None, self._now.scene
        self._obstacles: tuple[set[str], list[Solid]] = set(), []
        self._layers: tuple[object, ...] = (None, None, None)
        self._items: list[Item] = []
        self._previewed: tuple[DisplayedResult, Color] | None = None
        self._began = 0.0

    def note(self, now: RobotSnapshot) -> None:
        """Keep up with events. This takes no time to speak of."""
        before, self._now = self._now, now
        if now.motion is not before.motion:
            self._news = "motion"
        if now.planned is not before.planned and now.planned is not None:
            asked, result = now.planned
            self._standing = RevalidatedResult(DisplayedResult(asked.planner, asked.request, result))
            self._stood_at, self._executed, self._news, self._began = now.state, False, "plan", time.monotonic()
        if now.planned is not None and now.motion is not None and not self._executed:
            result = now.planned[1]
            if any(part.trajectory is now.motion.trajectory for part in (result, *result.segments)):
                self._executed, self._news = True, "motion"
        if (wish := self._handle.live.wish) is not self._wish:
            self._wish, self._news = wish, self._news if wish.target is None else "goal"

    def _plan_is_current(self) -> bool:
        """Return whether the client's plan is yet to be run, by a robot that has not gone elsewhere."""
        if self._standing is None or self._executed:
            return False
        start = self._standing.outcome.request.start
        return is_at(self._now.state, self._stood_at) or (isinstance(start, Mapping) and is_at(self._now.state, start))

    def _scene_of(self, asked: Asked | None) -> Scene:
        if self._scene[0] is not self._now.scene or self._scene[1] is not asked:
            self._scene = self._now.scene, asked, _joined(self._now.scene, asked)
        return self._scene[2]

    def _of_clients(self) -> tuple[Scene, Sight]:
        now, motion = self._now, self._now.motion
        # Between two motions of a sequence, the first has ended and the goal has not.
        running = motion is not None and (motion.ending is None or (now.executing and self._executed))
        if not running and self._plan_is_current():
            assert self._standing is not None and now.planned is not None
            scene = self._scene_of(now.planned[0])
            if (sight := self._standing.within(scene)) is not GONE:
                return scene, sight
        if motion is None or not (running or self._news == "motion"):
            return now.scene, GONE
        if self._of_motion[0] is not motion:
            self._of_motion = motion, _of_motion(motion, now.state)
        return self._scene_of(motion.asked) if running else now.scene, self._of_motion[1]

    def still(self) -> list[Item]:
        """Return all but the robot and the preview. While nothing changes, it is the same list."""
        (scene, plan), goal = self._of_clients(), self._goal.look(self._now)
        if any(new is not old for new, old in zip((scene, plan, goal), self._layers, strict=True)):
            touching = {*plan.touching, *goal.touching}
            if self._obstacles[0] != touching or self._layers[0] is not scene:
                self._obstacles = touching, obstacle_solids(scene.obstacles, touching)
            self._layers, self._items = (scene, plan, goal), [*self._obstacles[1], *plan.items, *goal.items]
        dragged = self._goal.shown
        if dragged and dragged.standing and not (plan.valid and self._news == "plan"):
            self._previewed = dragged.standing.outcome, GREEN
        else:
            self._previewed = (self._standing.outcome, PLAN) if plan.valid and self._standing else None
        return self._items

    def sent(self) -> None:
        """The last still picture is with the viewer, so its plan is the one that the menu executes."""
        self._handle.shown = self._goal.shown

    def moving(self) -> list[Solid]:
        """Return the preview now. A new scene does not start it again, and neither does a goal that moves."""
        if (previewed := self._previewed) is None or self._now.executing:
            self._began = time.monotonic()
            return []
        if (elapsed := time.monotonic() - self._began) > previewed[0].duration + PAUSE:
            elapsed, self._began = 0.0, time.monotonic()
        return previewed[0].preview(elapsed, previewed[1])
