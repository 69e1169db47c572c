"""Pilz's motion sequences, as sequences of the planner's own. It needs no moveit_msgs."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from komo_ros.collision.scene import Marker, Scene
from komo_ros.common import sizes
from komo_ros.common.errors import InvalidInput, Status
from komo_ros.planning.base.request import MOST_STEPS, JointGoal, PoseGoal, Request, Result
from komo_ros.planning.planner import Planner
from komo_ros.planning.sequences.region_move import RegionMove
from komo_ros.ros.base import to_messages
from komo_ros.ros.moveit.capabilities import MoveGroupContext, assuming, from_the_robot
from komo_ros.ros.moveit.records import Code, MoveItError, PlanQuery, SceneChange, State, refused_as
from komo_ros.ros.moveit.request import RequestScene, requests_for
from komo_ros.ros.moveit.robot_context import RobotContext
from komo_ros.supervisor.arbiter import ExecutedPlan
from komo_ros.supervisor.request import ActiveRequest, ResolvedRequest
from komo_ros.trajectory.trajectory import Trajectory, followed_by

_LONGEST_DEADLINE = 3600.0  # seconds


class MotionItem(NamedTuple):
    """A MotionSequenceItem."""

    query: PlanQuery
    blend_radius: float = 0.0


def sequence_start(context: RobotContext, items: Sequence[MotionItem]) -> State:
    """Refuse what Pilz refuses before it plans, and return the start states of each group's first item as one."""
    sizes.require_at_most(len(items), MOST_STEPS, "items in a sequence")
    for number, (_, radius) in enumerate(items):
        if not 0 <= radius < sizes.MAGNITUDE:
            message = f"step {number}: blend_radius must be zero or a positive number, not {radius:g}"
            raise MoveItError(Code.INVALID_MOTION_PLAN, message)
    if items[-1].blend_radius:
        raise MoveItError(Code.INVALID_MOTION_PLAN, "the last item's blend_radius must be zero")
    start, joints, seen = items[0].query.start, dict[str, float](), set[str | None]()
    for number, (query, _) in enumerate(items):
        planner, given = context.planner(query.group), query.start
        if planner.group not in seen:
            own = context.joints(planner, given)
            joints |= {name: value for name, value in own.items() if not number or name in planner.joint_names}
            start = start._replace(attached=[*start.attached, *given.attached]) if number else start
        elif given.attached or (given.joints and (given.joints.name or given.joints.position)):
            message = f"step {number} has a start state, which only the first item of a group may"
            raise MoveItError(Code.INVALID_ROBOT_STATE, message)
        seen.add(planner.group)
    return start._replace(joints=to_messages.joint_state(joints))


def _step(here: RequestScene, query: PlanQuery, number: int) -> tuple[RegionMove, list[Marker]]:
    """Return an item as a step that stops, and the markers that it adds to the scene."""
    if len(query.goals) != 1:
        raise MoveItError(Code.INVALID_GOAL_CONSTRAINTS, f"an item needs one goal constraint, not {len(query.goals)}")
    request = requests_for(here, query, is_first=not number)[1][0]
    markers = request.scene.markers[len(here.resolved.request.scene.markers) :]
    markers, goal = [replace(marker, name=f"{marker.name} in step {number}") for marker in markers], request.goal
    if isinstance(goal, JointGoal):  # joints that it leaves out stay where the step before leaves them
        assert request.target is not None
        named, q = request.target.goals[0].joints, np.asarray(goal.joints).tolist()
        goal = JointGoal({name: at for name, at in zip(here.planner.joint_names, q, strict=True) if name in named})
    elif not isinstance(goal, PoseGoal):
        raise MoveItError(Code.INVALID_GOAL_CONSTRAINTS, "an item needs a goal of joints, or with a position")
    elif markers and goal.frame not in here.world.kinematic_tree.placements:
        goal = replace(goal, frame=markers[0].name)
    parameters = {name: value for name, value in request.parameters.items() if name not in ("deadline", "threads")}
    tasks = request.all_tasks if request.is_point_to_point else request.tasks
    move = RegionMove(goal, here.planner.group, parameters=parameters, tasks=tasks, request=request, tip=here.frame(""))
    return move, markers


def _radii(
    context: RobotContext, items: Sequence[MotionItem], steps: Sequence[RegionMove], warnings: list[str]
) -> list[float]:
    """Return the blend radii that count. As in Pilz, none does before another group moves, nor for a gripper."""
    grippers, radii = {each.get("group") for each in context.srdf.iter("end_effector")}, [0.0] * len(steps)
    for number, (step, then) in enumerate(itertools.pairwise(steps)):
        if step.group == then.group and step.group not in grippers:
            radii[number] = items[number].blend_radius
        elif items[number].blend_radius:
            why = "the group is an end effector" if step.group == then.group else "the next item is of another group"
            warnings.append(f"step {number}: the robot stops at this goal, though it has a blend_radius, since {why}")
    return radii


def _goal_position(here: RequestScene, step: RegionMove) -> Sequence[float]:
    if isinstance(step.goal, PoseGoal):
        return (step.goal.any_of or [step.goal.pose])[0].position
    assert isinstance(step.request.goal, JointGoal)
    return list(here.world.transform(step.tip, np.asarray(step.request.goal.joints))[:3, 3])


def _require_apart(scenes: Sequence[RequestScene], steps: Sequence[RegionMove]) -> None:
    """Refuse spheres that overlap. Pilz leaves the last two goals to the planner."""
    goals = zip(steps[:-1], map(_goal_position, scenes, steps), strict=False)
    for number, ((step, first), (then, second)) in enumerate(itertools.pairwise(goals)):
        radii, gap = step.blend_radius + then.blend_radius, math.dist(first, second)
        if step.group == then.group and radii and gap <= radii:
            message = (
                f"the blend radii of steps {number} and {number + 1} overlap: "
                f"they add up to {radii:.3g} m, and the goals are {gap:.3g} m apart"
            )
            raise MoveItError(Code.INVALID_MOTION_PLAN, message)


def resolved_sequence(
    context: RobotContext, items: Sequence[MotionItem], scene_of: Callable[[Planner], RequestScene]
) -> tuple[RequestScene, ResolvedRequest]:
    """Return the request for one or more items. `scene_of` gives what a group starts from."""
    of_group = functools.cache(scene_of)
    scenes, steps, markers = [of_group(context.planner(item.query.group)) for item in items], [], []
    for number, (here, item) in enumerate(zip(scenes, items, strict=True)):
        try:
            step, own = _step(here, item.query, number)
        except InvalidInput as error:  # which keeps its code
            error.args = (f"step {number}: {error}",)
            raise
        steps.append(step)
        markers += own
    radii = _radii(context, items, steps, warnings := list[str]())
    steps = [replace(step, blend_radius=radius) for step, radius in zip(steps, radii, strict=True)]
    _require_apart(scenes, steps)
    here = next((each for each in scenes if not each.planner.group), scenes[0])  # a step can name any other group
    seconds = sum(here.planner.parameters.updated(step.request.parameters, "step").deadline for step in steps)

    def marked(scene: Scene) -> Scene:
        return replace(scene, markers=[*scene.markers, *markers]) if markers else scene

    resolved, parameters = here.resolved, {"deadline": min(seconds, _LONGEST_DEADLINE)}
    request = Request(here.start, sequence=steps, scene=marked(resolved.request.scene), parameters=parameters)
    return here, resolved._replace(request=request, warnings=(*warnings,), view=lambda now: marked(resolved.view(now)))


def plan_items(resolved: ResolvedRequest, active: ActiveRequest) -> Result:
    """Plan a sequence."""
    return resolved.warned(resolved.planner.plan(resolved.request, cancel=active.event, progress=active.note))


def require_planned(result: Result) -> None:
    """Raise the FAILURE that Pilz gives for a motion or a blend which was not found."""
    if result.status == Status.NO_SOLUTION:
        (error := MoveItError(Code.FAILURE, result.message)).status = result.status
        raise error


def by_group(result: Result) -> list[Trajectory]:
    """Return one trajectory for all motions of a group in a row."""
    motions = (segment.trajectory for segment in result.segments if segment.trajectory)
    return [functools.reduce(followed_by, run) for _, run in itertools.groupby(motions, lambda each: each.joint_names)]


async def serve_sequence(
    context: MoveGroupContext,
    items: Sequence[MotionItem],
    diff: SceneChange,
    active: ActiveRequest,
    *,
    executes: bool,
) -> tuple[RequestScene | None, ExecutedPlan]:
    """Plan all items, and if asked execute them, after the goals that came before for the same joints."""
    if not items:
        return None, ExecutedPlan(Result(status=Status.SUCCESS, message="the sequence has no item"))
    parts, robot, tries = context.parts, context.robot_context, list[tuple[RequestScene, ResolvedRequest]]()

    def make_plan(promised: Mapping[str, float]) -> tuple[ResolvedRequest, Result]:
        start, own = sequence_start(robot, items), diff
        if executes:
            start, own = from_the_robot(start, diff)
        start = assuming(start, promised)
        here, resolved = resolved_sequence(robot, items, lambda planner: context.request_scene(planner, start, own))
        tries[:] = [(here, resolved)]
        parts.last_planned = resolved, (result := plan_items(resolved, active))
        if result.success:
            context.display(here, by_group(result))
        return resolved, result

    if executes:
        with refused_as(Code.INVALID_GROUP_NAME):
            joints = parts.planners.joints_of(*{item.query.group for item in items})
        async with context.in_turn(active, joints):
            with parts.arbiter.reserved(active, joints) as lease:
                moved = await parts.arbiter.execute(lease, make_plan)
    else:
        moved = ExecutedPlan((await parts.plans.run(lambda: make_plan({}), active))[1])
    here, resolved = tries[0]
    parts.failures.note(resolved.planner, resolved.request, moved.result)
    require_planned(moved.result)
    return here, moved
