"""The flags that name a robot. Without them it is the demo arm."""

from pathlib import Path

import komo_ros as komo

DEMO_ROBOT = {  # as the `robot` of a problem file
    "urdf": komo.DEMO_FILE.with_name("demo_arm.urdf"),
    "srdf": komo.DEMO_FILE.with_name("demo_arm.srdf"),
    "joint_limits": komo.DEMO_FILE.with_name("demo_limits.yaml"),
    "group": "arm",
}


def add_robot_flags(parser):
    for name in DEMO_ROBOT:
        parser.add_argument(f"--{name.replace('_', '-')}")


def robot_from(flags):
    """Return the `robot` entry of a problem file, and a planner."""
    given = {name: value for name in DEMO_ROBOT if (value := getattr(flags, name))}
    entry = {
        name: value if name == "group" else str(Path(value).absolute()) for name, value in (given or DEMO_ROBOT).items()
    }
    return entry, komo.Planner(
        komo.load_robot(entry["urdf"], entry.get("srdf"), entry.get("joint_limits")), entry.get("group")
    )
