"""What move_group's services and actions do, on the parts of the node. It needs no moveit_msgs."""

import itertools
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from std_msgs.msg import String

from komo_ros.collision.scene import Marker, Obstacle, Scene
from komo_ros.common import checks
from komo_ros.common.arrays import Array
from komo_ros.common.errors import Failure, Status, unknown
from komo_ros.common.text import parse_xml
from komo_ros.description.model import Controller
from komo_ros.description.shapes import Pose, compose
from komo_ros.execution.commands import serving
from komo_ros.files.moveit_config import load_cartesian_limits
from komo_ros.planning.base.request import PoseGoal, Request, Result, failed
from komo_ros.planning.pipeline.regions import region_ik
from komo_ros.planning.planner import Planner
from komo_ros.ros.base import from_messages, to_messages
from komo_ros.ros.base.runtime import WorkerThread
from komo_ros.ros.control.messages import STOP_TOPIC
from komo_ros.ros.moveit.extras import SceneExtras
from komo_ros.ros.moveit.listing import Listing, all_joints, listing
from komo_ros.ros.moveit.objects import inverse, owners_in, pose_of
from komo_ros.ros.moveit.planning_scene import apply_to
from komo_ros.ros.moveit.records import (
    REMOVE,
    Answer,
    Code,
    Constraints,
    ExecuteRequest,
    IkQuery,
    MoveItError,
    PathQuery,
    PlanQuery,
    SceneChange,
    State,
    answer,
    refused_as,
)
from komo_ros.ros.moveit.request import Planned, RequestScene, cartesian_path, plan, regions_of, request_scene
from komo_ros.ros.moveit.robot_context import RobotContext, is_near
from komo_ros.ros.moveit.turns import Turns, with_carried
from komo_ros.ros.parts import NodeParts
from komo_ros.ros.tuning import TUNING
from komo_ros.supervisor.arbiter import ExecutedPlan
from komo_ros.supervisor.request import ActiveRequest, ResolvedRequest
from komo_ros.timing.limits import scaled_limits, timing_limits
from komo_ros.timing.retime import completed
from komo_ros.trajectory.trajectory import Trajectory

LINK, IN_WORLD, HELD = range(3)  # the kinds of body in a contact
_MIMIC_ROUNDING = 1e-4  # radians or metres


def _frames_only(scene: RequestScene) -> Scene:
    """Return a scene with the same frames, in which nothing collides."""
    links, given = [link.name for link in scene.planner.robot.links], scene.resolved.request.scene
    markers = [Marker(each.name, each.link or links[0], each.pose) for each in given.obstacles]
    return Scene((), [*markers, *given.markers], list(itertools.combinations(links, 2)))


def solve_ik(
    scene: RequestScene,
    query: IkQuery,
    active: ActiveRequest,
    on_failure: Callable[[Planner, Request, Result], None] = lambda *_: None,
) -> dict[str, float]:
    """Return the whole state that puts the links at their poses, and is quick to reach from the seed.

    `on_failure` is given the request that comes nearest to a query which fails, if that is for one free pose.
    """
    if len(query.poses) > 1 and len(query.links) != len(query.poses):
        raise MoveItError(Code.INVALID_LINK_NAME, f"there are {len(query.poses)} poses for {len(query.links)} link(s)")
    links = [scene.frame(name) for name in query.links or [""]]
    poses = [compose(scene.frames.locate(each.header.frame_id), pose_of(each.pose)) for each in query.poses]
    planner, regions, world = scene.planner, regions_of(scene, query.constraints), scene.world
    parameters = planner.parameters.updated(scene.request(seconds=query.seconds).parameters, "request")
    if not query.avoid_collisions:
        world = planner.world(_frames_only(scene), world.kinematic_tree.locked)
    try:
        q = region_ik(world, parameters, scene.q, list(zip(links, poses, strict=False)), regions, active.event)
    except Failure as error:
        if len(poses) == 1 and query.avoid_collisions and not regions:
            request = replace(scene.request(seconds=query.seconds), goal=PoseGoal(links[0], poses[0]))
            on_failure(planner, request, replace(failed(error), parameters=parameters))
        raise error if error.status == Status.CANCELLED else MoveItError(Code.NO_IK_SOLUTION, str(error)) from None
    return scene.start | dict(zip(planner.joint_names, q.tolist(), strict=True))


def solve_fk(scene: RequestScene, links: Sequence[str], frame: str) -> list[Pose]:
    """Return the poses of links, objects or subframes in a frame."""
    if not all(links) or not links:
        raise MoveItError(Code.INVALID_LINK_NAME, "fk_link_names must name one or more links")
    back = inverse(scene.frames.locate(frame))
    return [compose(back, scene.frames.locate(scene.frame(link))) for link in links]


class Validity(NamedTuple):
    """A state's result; two bodies in contact, with their kinds; whether each constraint holds, and its distance."""

    result: Result
    contact: list[tuple[str, int]]
    evaluations: list[tuple[bool, float]]


def validity(scene: RequestScene, whole: RequestScene, constraints: Constraints) -> Validity:
    """Check the contacts of a group. Constraints may be on any joint, so they are judged on the `whole` robot."""
    regions = regions_of(whole, constraints)
    result = scene.planner.check_state(scene.start, scene.resolved.request.scene)
    weights = [each.weight if each.weight > 0 else 1.0 for kind in constraints[:3] for each in kind]  # type: ignore[attr-defined]
    evaluations = [
        (region.excess(whole.world, whole.q) <= 0, weight * region.distance(whole.world, whole.q))
        for region, weight in zip(regions, weights, strict=True)
    ]
    if result.success and (missed := [r.name for r, (holds, _) in zip(regions, evaluations, strict=True) if not holds]):
        result = Result(status=Status.NO_SOLUTION, message=f"the state is outside the constraint on the {missed[0]}")
    owners = owners_in(scene.things)
    kinds = {name: HELD if each.link else IN_WORLD for name, each in scene.things.items() if isinstance(each, Obstacle)}
    contact = [(owners.get(name, name), kinds.get(name, LINK)) for name in result.contact or ()]
    return Validity(result, contact, evaluations)


def _invalid_plan(message: str) -> MoveItError:
    return MoveItError(Code.INVALID_MOTION_PLAN, message)


def group_for(default: Planner, request: ExecuteRequest) -> str | None:
    """Return the smallest group that has a trajectory's joints, or those that they mimic. None is the whole robot."""
    robot, names = default.robot, request.trajectory.joint_names
    if request.bases:
        raise _invalid_plan(f"a multi_dof_joint_trajectory is not supported, and this one moves '{request.bases[0]}'")
    sources = {j.name: j.mimic.source if j.mimic else j.name for j in robot.joints if j.kind != "fixed"}
    if others := [name for name in names if name not in sources]:
        raise _invalid_plan(f"the trajectory names an {unknown('joint', others[0], sources)}")
    if not names or len(set(names)) < len(names):
        raise _invalid_plan("the trajectory must name one or more joints, and each once")
    wanted = {sources[name] for name in names}
    groups = {"": default.joint_names, **robot.groups}
    fitting = [name for name, joints in groups.items() if wanted <= set(joints)]
    return min(fitting, key=lambda name: len(groups[name]), default=None)


def _columns(here: RequestScene, message: Any, part: str) -> Array | None:
    """Return a part for the planned joints, or None if the points lack it. Joints that are not named stand still."""
    if part != "positions" and not all(getattr(point, part) for point in message.points):
        return None
    given = checks.array(from_messages.point_rows(message, part), f"the trajectory's {part}", 1e12)
    names, is_position = here.planner.joint_names, part == "positions"
    rows, seen = np.tile(here.q * is_position, (len(given), 1)), set()
    mimics = {joint.name: joint.mimic for joint in here.planner.robot.joints if joint.mimic}
    for name, column in sorted(zip(message.joint_names, given.T, strict=True), key=lambda each: each[0] in mimics):
        source = mimic.source if (mimic := mimics.get(name)) else name
        own = rows[:, names.index(source)]
        if mimic and (source in seen or not mimic.multiplier):
            if is_position and np.abs(mimic.multiplier * own + mimic.offset - column).max() > _MIMIC_ROUNDING:
                raise _invalid_plan(f"'{name}' mimics '{source}', and the trajectory moves it otherwise")
        else:
            own[:] = (column - mimic.offset * is_position) / mimic.multiplier if mimic else column
            seen.add(source)
    return rows


def _runnable(here: RequestScene, message: Any) -> Trajectory:
    """Return a JointTrajectory with all its parts. A single point is a straight motion from where the robot is."""
    if not message.points:
        raise _invalid_plan("the trajectory has no point")
    parts = ("positions", "velocities", "accelerations")
    points, velocities, accelerations = (_columns(here, message, part) for part in parts)
    times = np.array([from_messages.seconds(point.time_from_start) for point in message.points])
    assert points is not None
    if len(points) == 1:
        points, times, velocities = np.vstack([here.q, points]), np.r_[0.0, times], None
    times = np.round(times - times[0], 9)
    if times.any() and (np.diff(times) <= 0).any():
        raise _invalid_plan(f"the time of point {(np.diff(times) <= 0).argmax() + 1} is not later than that before it")
    asked = here.planner.parameters.updated(here.request().parameters, "request")
    limits = timing_limits(here.world, scaled_limits(here.world.limits, asked), asked)
    return completed(times if times.any() else None, points, velocities, accelerations, limits)


def validated(here: RequestScene, request: ExecuteRequest, controllers: Sequence[Controller]) -> Result:
    """Return the valid trajectory to run. If controllers are named, it must need no others."""
    motion, named = _runnable(here, request.trajectory), request.controllers
    if named and (others := [each.name for each in serving(controllers, motion) if each.name not in named]):
        message = f"controller_names is {', '.join(named)}, but this node runs these joints on '{others[0]}'"
        raise MoveItError(Code.CONTROL_FAILED, message)
    result = here.planner.validate(motion, here.resolved.request.scene, here.locked)
    if result.status == Status.NO_SOLUTION:
        raise _invalid_plan(f"the trajectory is not valid: {result.message}")
    message = f"a stored motion of {motion.duration:.3g} s"
    if any(request.trajectory.points[-1].effort):  # which MoveIt would send to a gripper
        message += ", whose efforts are not sent; a gripper gets the max_effort of the controllers' file"
    return replace(result, trajectory=motion, message=message) if result.success else result


def from_the_robot(start: State, diff: SceneChange) -> tuple[State, SceneChange]:
    """Return the start and the diff of a motion to execute. As in MoveIt, the measured joints replace those given.

    MoveIt also forgets what they attach. Here that is kept, and only what they would let go of stays held.
    Nor does the diff's map take the place of the node's, which has what the cameras see.
    """

    def holding(state: State) -> State:
        return State(attached=[each for each in state.attached if each.change.operation != REMOVE], is_diff=True)

    return holding(start), diff._replace(state=holding(diff.state), keeps_map=True)


def assuming(start: State, promised: Mapping[str, float]) -> State:
    """Return the start of a motion to execute, with the joints of other goals where those will leave them."""
    return start._replace(joints=to_messages.joint_state(promised)) if promised else start


class MoveGroupContext:
    """The coroutines and `conclude` run on the executor. The rest may block, and runs in worker threads."""

    def __init__(self, parts: NodeParts, srdf: str) -> None:
        self.parts, self.robot, self._logger = parts, parts.planners.default.robot, parts.process.node.get_logger()
        self._scenes, settings = parts.scenes, parts.settings
        self.robot_context = RobotContext(
            parts.planners.named,
            parse_xml(srdf, "the SRDF"),
            parts.scenes.tf,
            parts.states.positions,
            parts.states.last,
            settings.with_headroom,
        )
        if path := settings.file("cartesian_limits"):
            self.robot_context.cartesian_limits = load_cartesian_limits(Path(path))
        self.turns = Turns(settings["queue_size"], parts.process.executor.wake)
        self.display: Callable[[RequestScene, Sequence[Trajectory]], None] = lambda *_: None  # draws in RViz's panel
        self.catch_up: Callable[[], None] = lambda: None  # on what clients have sent and not waited for
        if self.robot_context.virtual_joint:
            self._base_worker = WorkerThread("virtual joint", 1)
            parts.process.on_tick.append(self._watch_root)
            parts.scenes.root_pose_at = self.robot_context.root_pose_at

    def _root_has_moved(self, *, waits: bool) -> bool:
        pose = self.robot_context.measured_root_pose(waits=waits)
        return pose is not None and not is_near(pose, self._extras.root_pose, TUNING.base_tolerance)

    def _watch_root(self) -> None:
        """Keep the objects in place for the node's own requests too, and for a motion that runs."""
        if not len(self._base_worker) and self._root_has_moved(waits=False):
            self._base_worker.submit(lambda: self._scenes.inputs.report("tf", lambda: self.change(SceneChange())))

    @property
    def _extras(self) -> SceneExtras:
        return self._scenes.extras or SceneExtras()

    def snapshot(self) -> tuple[Scene, SceneExtras]:
        """Return the scene with all that clients have sent so far, and with the robot's root where it is now."""
        self.catch_up()
        if self._root_has_moved(waits=True):
            self.change(SceneChange())
        return self._scenes.snapshot(), self._extras

    def request_scene(self, group: str | Planner, start: State, diff: SceneChange | None = None) -> RequestScene:
        """Return what a request starts from."""
        planner = self.robot_context.planner(group) if isinstance(group, str) else group
        return request_scene(self.robot_context, planner, self.snapshot(), start, diff)

    def validity(self, group: str, state: State, constraints: Constraints) -> Validity:
        """Check a state. No group means the whole robot."""
        here = self.request_scene(group, state)
        joints = to_messages.joint_state(all_joints(self.robot_context, here.start))
        whole = self.request_scene(self.robot_context.whole, state._replace(joints=joints))
        return validity(here if group else whole, whole, constraints)

    def change(self, change: SceneChange) -> bool:
        """Change the node's scene. Return whether all that was to be removed was there."""
        with self._scenes.editing() as edit:
            missing = apply_to(edit, self.robot_context, change)
        self._scenes.tf.fixed_frames = self._extras.fixed_frames
        if missing:
            self._logger.warning(f"not in the world to remove, or not held to detach: {', '.join(missing[:10])}")
        return not missing

    def current(self) -> tuple[Scene, SceneExtras, Mapping[str, float]]:
        """Return the scene, and the joints as they were last seen."""
        return self._scenes.scene, self._extras, self.robot_context.last()

    def listing(self, components: int) -> Listing:
        """Return some components of that."""
        scene, extras, joints = self.current()
        return listing(self.robot_context, scene, extras, components, joints)

    def show(self, here: RequestScene, resolved: ResolvedRequest, result: Result) -> None:
        """Let the markers, `~/planned_trajectory` and RViz's panel have a plan."""
        self.parts.last_planned = resolved, result
        if result.trajectory is not None:
            self.display(here, [result.trajectory])
        if result.success and self.parts.planned_topic.get_subscription_count():
            self.parts.planned_topic.publish(to_messages.trajectory(result.trajectory))

    def plan(
        self, query: PlanQuery, start: State, diff: SceneChange | None, active: ActiveRequest
    ) -> tuple[RequestScene, Planned]:
        """Plan a motion, and show it."""
        planned = plan(here := self.request_scene(query.group, start, diff), query, active)
        self.show(here, *planned[:2])
        self.parts.failures.note(here.planner, planned.first, planned.result)
        return here, planned

    def cartesian_path(self, here: RequestScene, query: PathQuery, active: ActiveRequest) -> tuple[float, Result]:
        """Plan as much of a path as is valid, and show it. If that is not all, the whole path has failed."""
        tries: list[tuple[Request, Result]] = []
        fraction, result = cartesian_path(here, query, active, lambda *both: tries.append(both))
        self.show(here, here.resolved, result)
        if tries and result.status != Status.CANCELLED:
            self.parts.failures.note(here.planner, *tries[0])
        return fraction, result

    async def move(
        self, query: PlanQuery, diff: SceneChange, active: ActiveRequest, *, executes: bool, replans: bool
    ) -> tuple[RequestScene, ExecutedPlan]:
        """Plan, and execute if asked."""
        parts, tries = self.parts, list[tuple[RequestScene, Planned]]()
        if not executes:
            here, planned = await parts.plans.run(lambda: self.plan(query, query.start, diff, active), active)
            return here, ExecutedPlan(planned.result)
        start, diff = from_the_robot(query.start, diff)

        def make_plan(promised: Mapping[str, float]) -> tuple[ResolvedRequest, Result]:
            here = self.request_scene(query.group, assuming(start, promised), diff)
            tries[:] = [(here, planned := plan(here, query, active, executes=True))]
            self.show(here, *planned[:2])
            return planned.resolved._replace(may_replan=planned.may_replan), planned.result

        with refused_as(Code.INVALID_GROUP_NAME):
            joints = parts.planners.joints_of(query.group)
        with parts.arbiter.reserved(active, joints) as lease:
            moved = await parts.arbiter.execute(lease, make_plan, replans=replans)
        here, planned = tries[0]
        parts.failures.note(here.planner, planned.first, moved.result)
        return here, moved

    def in_turn(self, active: ActiveRequest, joints: Collection[str]) -> AbstractAsyncContextManager[None]:
        """Wait for the earlier goals that share these joints or their controllers, carry them, or ride on them."""
        return self.turns.taken(active, with_carried(self.robot, self.parts.arbiter.commanded(joints)))

    async def execute(self, given: ExecuteRequest, active: ActiveRequest) -> ExecutedPlan:
        """Wait for the trajectories that came before for these joints, and then validate one and run it."""
        parts, group = self.parts, group_for(self.parts.planners.default, given)

        def validate(promised: Mapping[str, float]) -> tuple[ResolvedRequest, Result]:
            here = self.request_scene(self.robot_context.whole if group is None else group, assuming(State(), promised))
            parts.last_planned = checked = here.resolved, validated(here, given, parts.ranking.ranked())
            return checked

        joints = self.robot.group_joints() if group is None else parts.planners.joints_of(group)
        async with self.in_turn(active, joints):
            with parts.arbiter.reserved(active, joints) as lease:
                return await parts.arbiter.execute(lease, validate)

    def conclude(self, name: str, outcome: Result | ExecutedPlan | Exception, *, is_plan: bool) -> Answer:
        """Return the answer to a request, and log its message, for which clients may have no room."""
        code, result = found = answer(outcome, self._scenes.warnings())
        said = f"{name}: {code.name}: {to_messages.status(result).message}"
        if is_plan:
            self.parts.last_result = result
        if result.status not in (Status.SUCCESS, Status.CANCELLED) or (is_plan and result.warnings):
            self._logger.warning(said)
        elif is_plan:
            self._logger.info(said)
        return found


def listen_for_stop(parts: NodeParts, turns: Turns) -> None:
    """Hear `trajectory_execution_event` on the side thread, which no large message holds up."""
    node = parts.process.node

    def hear(event: Any) -> None:
        if event.data == "stop":
            turns.cancel_all(why := f"'stop' came on {STOP_TOPIC}")
            parts.arbiter.stop(why)
        else:
            node.get_logger().warning(f"ignoring {event.data[:100]!r} on {STOP_TOPIC}, which knows only 'stop'")

    parts.process.side_node.create_subscription(String, parts.control_setup.resolved[STOP_TOPIC], hear, 10)
