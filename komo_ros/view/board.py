"""The whole picture of a live robot. It shows nothing that has ceased to be true."""

import time
from collections.abc import Mapping
from dataclasses import replace

from komo_ros.collision.scene import Scene, index_of
from komo_ros.common.errors import Status
from komo_ros.planning.job import split_values
from komo_ros.planning.request import Result
from komo_ros.view.cell import Asked, Motion, Situation, is_at
from komo_ros.view.drawing import Outcome
from komo_ros.view.goal_picture import GoalPicture
from komo_ros.view.handle import Handle
from komo_ros.view.items import GREEN, GREY, PLAN, RED, Color, Item, Label, Solid
from komo_ros.view.solids import obstacle_solids, tool_frames
from komo_ros.view.standing import GONE, Sight, Standing

PAUSE = 1.0  # seconds at the end of a preview


def _joined(scene: Scene, asked: Asked | None) -> Scene:
    """Return the scene with a request's own obstacles. It is the request's very scene, if nothing has changed."""
    if asked is None or not asked.own_obstacles:
        return scene
    taken = index_of(scene).names
    whole = replace(scene, obstacles=(*scene.obstacles, *(o for o in asked.own_obstacles if o.name not in taken)))
    return asked.request.scene if whole == asked.request.scene else whole


def _of_motion(motion: Motion, state: Mapping[str, float]) -> Sight:
    """Return the path and the goal of a running motion. Afterwards there is only its trace, or why it stopped."""
    result = Result(status=Status.SUCCESS, message="", trajectory=motion.trajectory)
    outcome = Outcome(motion.asked.planner, motion.asked.request, result)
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


class Board:
    """One thread calls `note` often, and `still` after it if somebody looks. Another may call `moving`."""

    def __init__(self, handle: Handle) -> None:
        self._handle, self._goal = handle, GoalPicture(handle)
        self._now, self._wish = Situation(Scene(), {}), handle.live.wish
        self._standing: Standing | None = None
        self._stood_at: Mapping[str, float] = {}  # when the client's plan came
        self._executed, self._news = False, ""  # which came last: a plan, a motion or a goal
        self._of_motion: tuple[Motion | None, Sight] = None, GONE
        self._scene: tuple[Scene, Asked | None, Scene] = self._now.scene, None, self._now.scene
        self._obstacles: tuple[set[str], list[Solid]] = set(), []
        self._layers: tuple[object, ...] = (None, None, None)
        self._items: list[Item] = []
        self._previewed: tuple[Outcome, Color] | None = None
        self._began = 0.0

    def note(self, now: Situation) -> None:
        """Keep up with events. This takes no time to speak of."""
        before, self._now = self._now, now
        if now.motion is not before.motion:
            self._news = "motion"
        if now.planned is not before.planned and now.planned is not None:
            asked, result = now.planned
            self._standing = Standing(Outcome(asked.planner, asked.request, result))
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
