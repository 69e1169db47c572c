"""Fill a pallet from a conveyor, and see what the weight of the boxes costs in cycle time.

The robot is the xArm 7 of the package example-robot-data, since loads call for real masses and effort limits.
"""

from importlib.metadata import distribution
from pathlib import Path

import komo_ros as komo

xarm = distribution("example-robot-data").locate_file("cmeel.prefix/share/example-robot-data/robots/xarm_description")
limits = Path(__file__).with_name("xarm7_limits.yaml")
planner = komo.Planner(komo.load_robot(xarm / "urdf/xarm7.urdf", xarm / "srdf/xarm7.srdf", limits), "xarm7")

FLOOR = komo.Obstacle("floor", komo.Box((2, 2, 0.1)), komo.Pose((0, 0, -0.051)))
BOX, CONVEYOR = komo.Box((0.16, 0.16, 0.1)), komo.Pose((0.35, -0.4, 0.05))
SLOTS = [(x, 0.4, z) for z in (0.05, 0.15) for x in (0.42, 0.25)]
HOSE = {"joint1": (-2, 2), "joint7": (-2.5, 2.5)}  # the suction cup's hose allows no more
ELBOW_UP = {"joint3": 0, "joint4": 1.6, "joint5": 0}
EFFORTS = {"check_efforts": "always", "effort_scaling": 0.9}  # a tenth of the torque is left for friction


def steps_for(name, slot):
    pick = komo.PoseGoal(
        "link_eef",
        komo.Pose((0, 0, 0.052), (0, 1, 0, 0)),  # on the box's lid, pointing down
        relative_to=name,
        align_axes="z",
        approach=komo.Straight((0, 0, -1), 0.03, "world", speed=0.25),
        posture=ELBOW_UP,
    )
    place = komo.PoseGoal(
        name,
        any_of=[komo.Pose(slot), komo.Pose(slot, (0, 0, 1, 0))],  # either way round
        depart=komo.Straight((0, 0, 1), 0.03, "world"),
        approach=komo.Straight((0, 0, -1), 0.11, "world", speed=0.5),
        max_tilt=0.1,  # radians: the box stays level
        tool_acceleration=10,  # m/s^2: more would tear it off the cup
        posture=ELBOW_UP,
    )
    return [pick, komo.Attach(name, "link_eef"), place, komo.Detach(name)]


def cycle_time(mass):
    """Return the mean seconds for a box. Each cycle starts in the state and the scene that the last one left."""
    state, stacked, seconds = [0, 0, 0, 1.57, 0, 1.57, 0], [], 0.0
    for number, slot in enumerate(SLOTS):
        name = f"box_{number}"
        scene = komo.Scene([FLOOR, *stacked, komo.Obstacle(name, BOX, CONVEYOR, mass=mass)])
        steps, parameters = steps_for(name, slot), EFFORTS | {"deadline": 30}
        result = planner.plan(
            komo.Request(state, sequence=steps, scene=scene, joint_ranges=HOSE, parameters=parameters)
        )
        assert result.success, result.message
        fetch, carry = result.segments
        share = max(carry.effort_shares.values())
        print(f"  {mass:g} kg: carried in {carry.trajectory.duration:.2f} s, with up to {share:.0%} of a torque limit")
        seconds += fetch.trajectory.duration + carry.trajectory.duration
        state = carry.trajectory.positions[-1]
        stacked.append(komo.Obstacle(name, BOX, komo.Pose(slot)))
    return seconds / len(SLOTS)


empty, full = cycle_time(0), cycle_time(3.5)  # kilograms; that is the arm's rated load
print(f"a cycle takes {empty:.2f} s with an empty box, and {full:.2f} s with a full one")
assert full > 1.05 * empty
