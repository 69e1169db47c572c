"""What to draw for a request and its result, whatever shows it."""

import contextlib
import functools

import numpy as np

from komo_ros.collision.world import World
from komo_ros.common.arrays import Array
from komo_ros.common.errors import KomoError
from komo_ros.planning.goal_kinds import PoseGoal
from komo_ros.planning.job import split_values
from komo_ros.planning.planner import Planner
from komo_ros.planning.request import Request, Result
from komo_ros.planning.steps import Attach, Detach
from komo_ros.view.contact import Touch, contact_items, touch
from komo_ros.view.items import HELD, PATH, PLAN, ROBOT, Color, Item, Polyline, Solid, faded
from komo_ros.view.segments import Segment, segments_of
from komo_ros.view.solids import PREVIEW_INSET, ghost, obstacle_solids, robot_solids, tool_frames
from komo_ros.view.targets import axes, target_lines

_GHOSTS, _PART_GHOSTS = 4, 8  # after the start, where the robot itself stands
_ON_THE_WAY, _AT_THE_GOAL, _PREVIEW = 0.06, 0.2, 0.28  # opacities
_FEWEST_POINTS, _MOST_POINTS = 60, 2000


class Outcome:
    """A request with its result. Of a bad request, as much is drawn as can be."""

    def __init__(self, planner: Planner, request: Request, result: Result, tool: str = "") -> None:
        self.planner, self.request, self.result, self._tool = planner, request, result, tool

    @functools.cached_property
    def setting(self) -> tuple[World, Array]:
        """The world, and the start in it."""
        limits = self.planner.kinematics.limits
        start, held = np.clip(0.0, limits.lower, limits.upper), dict[str, float]()
        with contextlib.suppress(KomoError):
            start, held = split_values(self.planner.kinematics, self.request.start, "the start")
        with contextlib.suppress(KomoError):
            return self.planner.world(self.request.scene, held), start
        return self.planner.world(), start

    @functools.cached_property
    def segments(self) -> list[Segment]:
        """The motions: one for each goal of a sequence, and none after a failure."""
        if self.result.trajectory is not None:
            return [Segment(self.setting[0], self.request.goal, self.result, self.result.trajectory)]
        return segments_of(self.planner, self.request, self.result) if self.result.segments else []

    @property
    def duration(self) -> float:
        """Of all motions, in seconds."""
        return sum(segment.trajectory.duration for segment in self.segments)

    @functools.cached_property
    def parts(self) -> set[str]:
        """The objects that a planned sequence picks up or puts down."""
        return {step.object for step in self.request.sequence if isinstance(step, Attach | Detach) and self.segments}

    @functools.cached_property
    def touch(self) -> Touch | None:
        """The contact that a failure names."""
        world, result = self.setting[0], self.result
        if result.contact is not None and result.state is not None and tuple(result.state) == world.joint_names:
            with contextlib.suppress(KomoError):
                return touch(world, np.array(list(result.state.values())), result.contact)
        return None

    def _arm_segments(self) -> list[Segment]:
        """Return the motions of the planned group, and those of others to a pose."""
        names = self.planner.joint_names
        return [each for each in self.segments if each.world.joint_names == names or isinstance(each.goal, PoseGoal)]

    def obstacles(self) -> list[Solid]:
        """Return what stands still throughout."""
        still = [o for o in self.setting[0].scene.obstacles if o.name not in self.parts and o.link is None]
        return obstacle_solids(still, self.result.contact or ())

    def moving(self, time: float) -> list[Solid]:
        """Return the robot and the parts that it handles at an instant, always in the same order."""
        world, q = self.setting
        if self.segments:
            now = next((each for each in self.segments[::-1] if each.begins <= time), self.segments[0])
            world, q = now.world, now.trajectory.sample(now.trajectory.times[0] + time - now.begins)
        solids = [solid for solid in robot_solids(world, q, "preview", ROBOT) if solid.name not in self.parts]
        parts = [obstacle for obstacle in world.scene.obstacles if obstacle.name in self.parts]
        return solids + [Solid("preview", o.name, o.shape, world.transform(o.name, q), HELD) for o in parts]

    @functools.cached_property
    def _movers(self) -> set[str]:
        return self.parts | {
            solid.name for each in self.segments for solid in ghost(each.world, each.trajectory.positions[0], "", PLAN)
        }

    def preview(self, time: float, color: Color = PLAN) -> list[Solid]:
        """Return what moves, fainter and smaller than the measured robot, beside which it is shown."""
        return [
            solid._replace(color=faded(HELD if solid.color == HELD else color, _PREVIEW), inset=PREVIEW_INSET)
            for solid in self.moving(time)
            if solid.name in self._movers
        ]

    def lines(self, color: Color = PATH) -> list[Polyline]:
        """Return each target's axes and the tool's paths."""
        lines = []
        for segment in self._arm_segments():
            world, goal, result, trajectory, _ = segment
            tool = goal.frame if isinstance(goal, PoseGoal) else self._tool or tool_frames(world.kinematics)[-1]
            states = segment.states(min(max(2 * len(trajectory.times), _FEWEST_POINTS), _MOST_POINTS))
            lines.append(Polyline("tool_path", world.frame(tool, states).position, color))
            if isinstance(goal, PoseGoal):
                lines += target_lines(world, trajectory.positions[0], goal, result.chosen)
            else:
                lines += axes(world.transform(tool, trajectory.positions[-1]))
        step = self.request.goal if self.result.step is None else self.request.sequence[self.result.step]
        # A later step's pose may be given in a frame that has moved by then.
        if not self.segments and isinstance(step, PoseGoal) and not (self.result.step and step.relative_to):
            with contextlib.suppress(KomoError):
                lines += target_lines(*self.setting, step, None)
        return lines

    def robots(self, color: Color = PLAN, *, on_the_way: bool = True) -> list[Item]:
        """Return see-through robots along the plan, or the robot where it is blocked, with the contact marked.

        Of a sequence, they stand at the goals, and a part that is carried is shown all along its way.
        """
        if self.touch is not None:
            return contact_items(self.touch, color, self.result.parameters.required_clearance)
        items, count = list[Item](), _PART_GHOSTS if self.request.sequence else _GHOSTS
        for segment in self._arm_segments():
            *between, last = segment.states(count + 1)[1:]
            for q in between if on_the_way else ():
                solids = ghost(segment.world, q, "plan", faded(color, _AT_THE_GOAL if self.parts else _ON_THE_WAY))
                items += [solid for solid in solids if solid.name in self.parts or not self.request.sequence]
            items += ghost(segment.world, last, "plan", faded(color, _AT_THE_GOAL))
        return items
