"""`komo check`: print how the planner reads a robot, and what looks wrong with it."""

import argparse
import logging
import shlex
import textwrap
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from komo_ros.cli.inertias import inertia_doubts
from komo_ros.cli.payload import own_overload, payload, tips
from komo_ros.cli.tuning import TUNING
from komo_ros.collision.disabled_pairs import always_touching
from komo_ros.collision.geometry.bvh_cache import prepared
from komo_ros.common import checks
from komo_ros.description.shapes import Mesh
from komo_ros.description.urdf import load_robot
from komo_ros.description.xacro import split_arguments
from komo_ros.execution.commands import all_controllers
from komo_ros.files.moveit_config import MoveItConfig, load_controllers, with_config
from komo_ros.files.problems import load_problems
from komo_ros.kinematics.kinematics import Kinematics, Limits
from komo_ros.planning.planner import Planner

_ARGUMENT = "moveit_config:="  # as the launch file takes it
_WRAPPER = textwrap.TextWrapper(120, "  ", "      ", break_on_hyphens=False, break_long_words=False)


def _warnings(planner: Planner) -> Iterator[str]:
    robot, world = planner.robot, planner.world()
    yield from robot.warnings
    meshes = [(link.name, c.shape) for link in robot.links for c in link.collisions if isinstance(c.shape, Mesh)]
    if with_open_mesh := dict.fromkeys(name for name, mesh in meshes if not len(prepared(mesh).surface_bits)):
        yield f"nothing wholly inside the open meshes of these links is seen: {', '.join(with_open_mesh)}"
    shaped = {world.kinematic_tree.placement(link.name).body for link in robot.links if link.collisions}
    if bare := [
        joint.child
        for joint in robot.joints
        if joint.kind != "fixed" and world.kinematic_tree.placement(joint.child).body not in shaped
    ]:
        yield f"these links move, but have no collision shape: {', '.join(bare)}"
    for name, velocity in zip(planner.joint_names, world.limits.velocity, strict=True):
        if velocity >= TUNING.placeholder_velocity:
            yield f"'{name}' has a velocity limit of {velocity:g}, which looks like a placeholder"
    if robot.disabled_pairs is None:
        yield "there is no SRDF, so the pairs to skip were found by sampling"
    else:
        for pair in sorted(map(sorted, always_touching(robot, planner.skipped_pairs))):
            yield f"'{pair[0]}' and '{pair[1]}' always touch, so no plan can start; disable the pair in the SRDF"
    zero = dict(zip(planner.joint_names, np.clip(0.0, world.limits.lower, world.limits.upper).tolist(), strict=True))
    named = [
        (f"the state '{name}'", state)
        for states in robot.states.values()
        for name, state in states.items()
        if set(zero) <= set(state)
    ]
    for what, state in [("the zero state", zero), *named]:
        if not (result := planner.check_state(state)).success:
            yield f"{what} cannot start a plan: {result.message}"


def _limits_table(planner: Planner) -> Iterator[str]:
    kinds, width = {joint.name: joint.kind for joint in planner.robot.joints}, max(map(len, planner.joint_names))
    yield f"{'':{width}}  {'':10}" + "".join(f"{name:>13}" for name in Limits._fields)
    for name, row in zip(planner.joint_names, np.transpose(planner.kinematics.limits), strict=True):
        yield f"{name:{width}}  {kinds[name]:10}" + "".join(
            f"{value:13.5g}" if np.isfinite(value) else f"{'none':>13}" for value in row
        )


def _dynamics(kinematics: Kinematics, frames: list[str]) -> tuple[list[str], list[str]]:
    """Return the lines about the inertias, and those about the load at each frame."""
    (look_real, doubts), loads = inertia_doubts(kinematics), [payload(kinematics, frame) for frame in frames]
    if overload := own_overload(kinematics, loads):
        doubts.append(f"the robot cannot hold its own weight everywhere: {overload.words(kinematics)}")
    lines = []
    for frame, reach, mass, joint, _ in loads:
        where = f"at '{frame}', {reach:.3f} m out"
        if mass < np.inf:
            lines.append(f"{mass:.3g} kg {where}, limited by '{joint}'")
        else:
            lines.append(f"unknown {where}: no joint with an effort limit bears the load")
    efforts = zip(kinematics.joint_names, kinematics.limits.effort, strict=True)
    if unlimited := [name for name, effort in efforts if effort == np.inf]:
        lines.append(f"these joints have no effort limit: {', '.join(unlimited)}")
    if overload or not look_real:
        return ["they do not look real:", *doubts], [*lines, "this rests on the inertias, so do not rely on it"]
    verdict = "they look real on the whole, but for these links:" if doubts else "they look real"
    return [verdict, *doubts], [
        *lines,
        "this is at rest, and leaves no torque to move with; keep to the maker's rating",
    ]


def _section(title: str, lines: Iterable[str]) -> None:
    print(f"\n{title}")
    for line in list(lines) or ["none"]:
        print(_WRAPPER.fill(line))


def _config(flags: argparse.Namespace) -> MoveItConfig:
    """Return the files that the flags name, over those of a MoveIt config package. A name with no suffix is one."""
    name, given = str(flags.robot), {key: getattr(flags, key) for key in ("srdf", "joint_limits", "group")}
    is_package = name.startswith(_ARGUMENT) or flags.robot.is_dir() or not (flags.robot.suffix or flags.robot.exists())
    given = {key: str(value) for key, value in given.items() if value} | ({} if is_package else {"urdf": name})
    package = name.removeprefix(_ARGUMENT) if is_package else flags.moveit_config
    return with_config(package, given, flags.moveit_robot) if package else MoveItConfig(given, [])


def run_check(flags: argparse.Namespace) -> int:
    """Print the description. A robot that cannot be used raises."""
    logging.getLogger("komo_ros.robot").disabled = True  # its warnings are listed below
    config = _config(flags)
    given = config.parameters
    if flags.robot.suffix.lower() in (".yaml", ".yml", ".json"):
        problems = load_problems(flags.robot)
        robot, group = problems.robot, flags.group or problems.group
    else:
        arguments = split_arguments(f"{given.get('xacro_arguments', '')} {shlex.join(flags.xacro_arg)}")
        robot = load_robot(given["urdf"], given.get("srdf"), given.get("joint_limits"), xacro_arguments=arguments)
        group = given.get("group")
    if flags.gravity_direction:
        robot = replace(robot, gravity_direction=checks.unit(flags.gravity_direction, 3, "--gravity-direction"))
    planner, skipped = Planner(robot, group), defaultdict(list)
    inertias, loads = _dynamics(planner.kinematics, [flags.frame] if flags.frame else tips(planner.kinematics))
    for pair, why in planner.skipped_pairs.items():
        skipped[why].append("/".join(sorted(pair)))
    print(f"{robot.name}: {len(robot.links)} links, with '{robot.links[0].name}' as the root")
    _section("Groups", (f"{name}: {', '.join(joints) or 'no movable joint'}" for name, joints in robot.groups.items()))
    _section("Named states", (f"{name}: {', '.join(states)}" for name, states in robot.states.items()))
    _section("Frames", [", ".join(link.name for link in robot.links)])
    _section(f"Limits of the planned joints{f' of {group!r}' if group else ''}", _limits_table(planner))
    _section("Inertias", inertias)
    down = ", ".join(f"{part:.3g}" for part in robot.gravity_direction)
    _section(f"Heaviest load at full reach, with gravity along ({down})", loads)
    _section(
        "Mimic joints",
        (f"{j.name} = {j.mimic.multiplier:g} * {j.mimic.source} + {j.mimic.offset:g}" for j in robot.joints if j.mimic),
    )
    _section("Skipped pairs", (f"{why}: {', '.join(sorted(pairs))}" for why, pairs in skipped.items()))
    if config.parameters.keys() - {"urdf", *(key for key, value in vars(flags).items() if value)}:
        _section("From the MoveIt config", (f"{name}: {value}" for name, value in given.items()))
    if "controllers_file" in given:
        controllers = all_controllers(robot, "", "", load_controllers(Path(given["controllers_file"])))
        _section("Controllers", (f"{each.name} ({each.kind}): {', '.join(each.joints)}" for each in controllers))
    _section("Suspicious", [*config.notes, *_warnings(planner)])
    return 0
