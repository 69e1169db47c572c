"""The whole picture of a live robot: the scene, a client's plan or motion, and the dragged goal.

It shows nothing that has ceased to be true.
"""

import time
from collections.abc import Mapping

import numpy as np

from komo_ros.collision.scene import Scene, index_of
from komo_ros.common.errors import Status
from komo_ros.description.shapes import Pose
from komo_ros.planning.base.context import split_values
from komo_ros.servo.commands import ServoStatus
from komo_ros.supervisor.path_monitor import RunningMotion
from komo_ros.supervisor.request import ResolvedRequest, joined
from komo_ros.view.drawing import (
    AT_THE_GOAL,
    DisplayedResult,
    setting_of,
    tool_of,
    tool_path,
    workpiece_of,
)
from komo_ros.view.interactive import GoalMarker, PreviewResult, RobotSnapshot, is_at
from komo_ros.view.items import (
    GREEN,
    GREY,
    PATH,
    PLAN,
    RED,
    Color,
    Item,
    Label,
    Solid,
    faded,
    ghost,
    obstacle_solids,
)
from komo_ros.view.revalidate import GONE, ResultPicture, RevalidatedResult
from komo_ros.view.tuning import TUNING

_SERVO_COLORS: dict[int, Color] = {
    ServoStatus.OK: GREEN,
    ServoStatus.GOING_ROUND: GREEN,
    ServoStatus.COLLISION: RED,
    ServoStatus.BAD_TARGET: RED,
    ServoStatus.UNPROVEN: RED,
}


def _lone_hand(displayed: DisplayedResult, frame: str, target: Pose) -> list[Item]:
    """Return the hand where it was dragged to, for a goal that no state of the arm belongs to."""
    world, start = displayed.setting
    placement, shift = world.kinematic_tree.placement, target.matrix @ np.linalg.inv(world.transform(frame, start))
    hand = {placement(frame).body}
    for body, parent in enumerate(world.kinematic_tree.bodies["parent"].tolist()):
        if parent in hand:
            hand.add(body)
    solids = ghost(world, start, "contact", faded(RED, 0.45))
    return [solid._replace(pose=shift @ solid.pose) for solid in solids if placement(solid.name).body in hand]


def _of_preview(found: PreviewResult, picture: ResultPicture) -> tuple[list[Item], str]:
    """Return a preview's items and its text. The marker replaces the target's axes."""
    assert found.plan is not None
    displayed, items = found.plan.displayed, [item for item in picture.items if item.group not in ("target", "reason")]
    if picture.valid:
        return items, f"valid: {displayed.duration:.3g} s"
    if not items and isinstance(found.wanted.target, Pose):
        items = _lone_hand(displayed, found.wanted.frame, found.wanted.target)
    return items, next(item.text for item in picture.items if isinstance(item, Label))


class GoalPicture:
    """The dragged goal: green if its plan is valid, else red with the reason. `shown` is the last plan, if valid."""

    def __init__(self, marker: GoalMarker) -> None:
        self._marker, self._source, self._picture = marker, GONE, GONE
        self._drawn: tuple[object, ...] = ()
        self.shown: PreviewResult | None = None

    def look(self, now: RobotSnapshot) -> ResultPicture:
        """Return what to show. While that stays the same, it is the same object."""
        marker, wanted, found, picture = self._marker, self._marker.preview.wanted, self._marker.preview.found, GONE
        executing = now.is_executing(wanted.group)
        if wanted.target is None or executing or (found is not None and found.wanted[:2] != wanted[:2]):
            found = None
        # While the goal is dragged its plan lags a little. But one that clients have kept waiting is not shown.
        if found is not None and found.wanted is not wanted and marker.preview.waits:
            found = None
        if found is not None and found.plan is not None:
            start = found.plan.displayed.request.start
            assert isinstance(start, Mapping)
            picture = found.plan.within(now.scene) if is_at({**now.state, **now.promised}, start) else GONE
        drawn: tuple[object, ...] = wanted.target is None, found, marker.notice, marker.pose(), marker.preview.waits
        drawn += executing, marker.servo and marker.servo.report
        if drawn != self._drawn or picture is not self._source:
            self._drawn, self._source, self.shown = drawn, picture, found if picture.valid else None
            self._picture = self._drawing(found, picture, executing)
        return self._picture

    def _drawing(self, found: PreviewResult | None, picture: ResultPicture, executing: bool) -> ResultPicture:
        marker, items = self._marker, list[Item]()
        if servo := marker.servo:
            text, color = f"servo: {servo.report.message}", _SERVO_COLORS.get(servo.report.code, GREY)
        elif found is not None and picture is not GONE:
            (items, text), color = _of_preview(found, picture), GREEN if picture.valid else RED
        elif found is not None and found.remark:
            text, color = found.remark, RED if found.final else GREY
        elif marker.preview.wanted.target is None or executing:
            text, color = "", GREY
        else:
            text, color = "waiting for a client's request" if marker.preview.waits else "planning", GREY
        if marker.notice:
            text, color = marker.notice, marker.notice_color
        if text:
            items = [*items, Label("status", text, np.array(marker.pose().position), color)]
        return picture._replace(items=[item._replace(group=f"goal_{item.group}") for item in items])


def _with_own_obstacles(scene: Scene, resolved: ResolvedRequest | None) -> Scene:
    """Return the scene with a request's own obstacles. It is the request's very scene, if nothing has changed."""
    if resolved is None or not resolved.own_obstacles:
        return scene
    taken = index_of(scene).names
    whole = joined(scene, [o for o in resolved.own_obstacles if o.name not in taken])
    return resolved.request.scene if whole == resolved.request.scene else whole


def _of_motion(motion: RunningMotion, state: Mapping[str, float]) -> ResultPicture:
    """Return the path and the goal of a running motion. Afterwards there is only its trace, or why it stopped."""
    (_, trajectory, result), request = motion, motion.resolved.request
    world, start = setting_of(motion.resolved.planner, request)
    if result is not None and result.status != Status.SUCCESS:
        q = split_values(world.kinematics, state, "the state", start)[0]
        return ResultPicture([Label("reason", result.message, world.transform(tool_of(world, None), q)[:3, 3], RED)])
    path = tool_path(world, tool_of(world, request.goal), trajectory, PATH, workpiece_of(request.goal), -1)
    if result is not None:
        return ResultPicture([path._replace(color=GREY, width=path.width / 2)])
    return ResultPicture([path, *ghost(world, trajectory.positions[-1], "plan", faded(PLAN, AT_THE_GOAL))])


class LiveDisplay:
    """One thread calls `note` often, and `still` after it if somebody looks. Another may call `moving`."""

    def __init__(self, marker: GoalMarker) -> None:
        self._marker, self._goal = marker, GoalPicture(marker)
        self._now, self._wanted = RobotSnapshot(Scene(), {}), marker.preview.wanted
        self._plan: RevalidatedResult | None = None
        self._state_then: Mapping[str, float] = {}  # when the client's plan came
        self._executed, self._latest = False, ""  # which came last: a plan, a motion or a goal
        self._of_motion: tuple[RunningMotion | None, ResultPicture] = None, GONE
        self._scene: tuple[Scene, ResolvedRequest | None, Scene] = self._now.scene, None, self._now.scene
        self._obstacles: tuple[set[str], list[Solid]] = set(), []
        self._layers: tuple[object, ...] = (None, None, None)
        self._items: list[Item] = []
        self._previewed: tuple[DisplayedResult, Color] | None = None
        self._began = 0.0

    def note(self, now: RobotSnapshot) -> None:
        """Keep up with events. This takes no time to speak of."""
        before, self._now = self._now, now
        if now.motion is not before.motion:
            self._latest = "motion"
        if now.planned is not before.planned and now.planned is not None:
            resolved, result = now.planned
            self._plan = RevalidatedResult(DisplayedResult(resolved.planner, resolved.request, result))
            self._state_then, self._executed, self._latest, self._began = now.state, False, "plan", time.monotonic()
        if now.planned is not None and now.motion is not None and not self._executed:
            result = now.planned[1]
            if any(part.trajectory is now.motion.trajectory for part in (result, *result.segments)):
                self._executed, self._latest = True, "motion"
        if (wanted := self._marker.preview.wanted) is not self._wanted:
            self._wanted, self._latest = wanted, self._latest if wanted.target is None else "goal"

    def _plan_is_current(self) -> bool:
        """Return whether the client's plan is yet to be run, by a robot that has not gone elsewhere."""
        if self._plan is None or self._executed:
            return False
        start = self._plan.displayed.request.start
        return is_at(self._now.state, self._state_then) or (
            isinstance(start, Mapping) and is_at(self._now.state, start)
        )

    def _scene_of(self, resolved: ResolvedRequest | None) -> Scene:
        if self._scene[0] is not self._now.scene or self._scene[1] is not resolved:
            self._scene = self._now.scene, resolved, _with_own_obstacles(self._now.scene, resolved)
        return self._scene[2]

    def _of_clients(self) -> tuple[Scene, ResultPicture]:
        now, motion = self._now, self._now.motion
        # Between two motions of a sequence, the first has ended and the goal has not.
        running = motion is not None and (motion.result is None or (now.executing and self._executed))
        if not running and self._plan_is_current():
            assert self._plan is not None and now.planned is not None
            scene = self._scene_of(now.planned[0])
            if (picture := self._plan.within(scene)) is not GONE:
                return scene, picture
        if motion is None or not (running or self._latest == "motion"):
            return now.scene, GONE
        if self._of_motion[0] is not motion:
            self._of_motion = motion, _of_motion(motion, now.state)
        return self._scene_of(motion.resolved) if running else now.scene, self._of_motion[1]

    def still(self) -> list[Item]:
        """Return all but the robot and the preview. While nothing changes, it is the same list."""
        (scene, plan), goal = self._of_clients(), self._goal.look(self._now)
        if any(new is not old for new, old in zip((scene, plan, goal), self._layers, strict=True)):
            touching = {*plan.touching, *goal.touching}
            if self._obstacles[0] != touching or self._layers[0] is not scene:
                self._obstacles = touching, obstacle_solids(scene.obstacles, touching)
            self._layers, self._items = (scene, plan, goal), [*self._obstacles[1], *plan.items, *goal.items]
        dragged = self._goal.shown
        if dragged and dragged.plan and not (plan.valid and self._latest == "plan"):
            self._previewed = dragged.plan.displayed, GREEN
        else:
            self._previewed = (self._plan.displayed, PLAN) if plan.valid and self._plan else None
        return self._items

    def sent(self) -> None:
        """The last still picture is with the viewer, so its plan is the one that the menu executes."""
        self._marker.shown = self._goal.shown

    def moving(self) -> list[Solid]:
        """Return the preview now. A new scene does not start it again, and neither does a goal that moves."""
        if (previewed := self._previewed) is None or self._now.executing:
            self._began = time.monotonic()
            return []
        if (elapsed := time.monotonic() - self._began) > previewed[0].duration + TUNING.preview_pause:
            elapsed, self._began = 0.0, time.monotonic()
        return previewed[0].preview(elapsed, previewed[1])
