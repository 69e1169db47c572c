"""compute_cartesian_path: its request in the planner's terms."""

import functools
import itertools
import math

from komo_ros.common import checks, sizes
from komo_ros.common.errors import InvalidInput
from komo_ros.description.shapes import compose
from komo_ros.planning.base.request import Result, amended
from komo_ros.planning.pipeline.partial_path import JumpThresholds, PartialPath
from komo_ros.ros.moveit.objects import pose_of
from komo_ros.ros.moveit.records import PathQuery
from komo_ros.ros.moveit.request import RequestScene, region_request
from komo_ros.supervisor.request import ActiveRequest

_MOST_WAYPOINTS = 5000


def cartesian_path(scene: RequestScene, query: PathQuery, call: ActiveRequest) -> tuple[float, Result]:
    """Return the share of the waypoints that is valid, and a motion along exactly that share."""
    if not query.max_step > 0:
        raise InvalidInput(f"max_step must be positive, not {query.max_step:g}")
    if not query.waypoints:
        raise InvalidInput("there is no waypoint")
    sizes.require_at_most(len(query.waypoints), _MOST_WAYPOINTS, "waypoints")
    jumps = checks.vector(list(query.jumps), 3, "the jump thresholds")
    link, planner, given = scene.frame(query.link), scene.planner, map(pose_of, query.waypoints)
    if query.frame.removeprefix("/") == link:  # each then starts from the one before, as in MoveIt
        waypoints = list(itertools.accumulate(given, compose, initial=scene.places.pose(link)))[1:]
    else:
        waypoints = list(map(functools.partial(compose, scene.places.pose(query.frame)), given))
    base, _ = region_request(scene, query.speeds, query.path)
    fraction, result = PartialPath(scene.world, scene.q, link, waypoints, query.max_step).plan(
        base,
        JumpThresholds(*(value if value > 0 else math.inf for value in jumps)),
        functools.partial(planner.plan, cancel=call.event, progress=call.note),
        functools.partial(planner.validate, scene=base.scene, held=scene.held),
        planner.parameters.deadline,
    )
    if result.success and fraction < 1 and not query.avoid_collisions:
        result = amended(result, message=f"{result.message}; collisions are avoided even without avoid_collisions")
    return fraction, result
