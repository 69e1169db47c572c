"""The referee passes a sound motion, and names the fault of each one that is broken on purpose. No planner runs."""

import json
from dataclasses import replace

import numpy as np
import pytest
import trimesh
from scipy.spatial.transform import Rotation

import komo_ros as komo
from komo_ros import Attach, Call, Detach, JointGoal, Move, Pose, PoseGoal, Straight, Wait

from support import urdf
from support.oracle import distance, referee

# A hand on a gantry. Its frame is in the middle of its underside, and its finger mimics the joint `grip`. No link has
# a mass but the wrist, with 1 kg, and each joint's effort limit is 50. A second arm, `tray`, only slides along x.
JOINTS = ("x", "y", "z", "tilt")
KILOGRAM = '<inertial><mass value="1"/><inertia ixx="0" ixy="0" ixz="0" iyy="0" iyz="0" izz="0"/></inertial>'
URDF = urdf.robot(
    urdf.link("base", urdf.collision(urdf.BALL, (0, -0.8, 0))),
    *map(urdf.link, ("rail", "bridge", "lever", "tray")),
    urdf.link("wrist", KILOGRAM),
    urdf.link("hand", urdf.collision('<mesh filename="file://HAND"/>', (0, 0, 0.02))),
    urdf.link("finger", urdf.collision('<box size="0.01 0.01 0.02"/>', (0, 0.04, 0.01))),
    urdf.joint("x", "base", "rail", "prismatic", axis=(1, 0, 0), span=(-1, 1)),
    urdf.joint("y", "rail", "bridge", "prismatic", axis=(0, 1, 0), span=(-1, 1)),
    urdf.joint("z", "bridge", "wrist", "prismatic", span=(-1, 1)),
    urdf.joint("tilt", "wrist", "hand", "continuous", axis=(1, 0, 0)),
    urdf.joint("feed", "base", "tray", "prismatic", axis=(1, 0, 0), span=(-1, 1)),
    urdf.joint("grip", "hand", "lever", "prismatic", span=(-1, 1)),
    urdf.joint("follower", "hand", "finger", "prismatic", span=(-1, 1), more='<mimic joint="grip" multiplier="-1"/>'),
)
SRDF = urdf.robot('<group_state name="aside" group="arm"><joint name="x" value="0.4"/></group_state>')
HERE, THERE = (0, 0, 0, 0), (0.4, 0, 0, 0)
AT_THERE = Pose(THERE[:3])


@pytest.fixture(scope="module")
def judge(tmp_path_factory):
    folder = tmp_path_factory.mktemp("gantry")
    trimesh.creation.box((0.04, 0.04, 0.04)).export(folder / "hand.stl")
    limits = {
        "x": {"max_acceleration": 20},
        "z": {"max_jerk": 0.5},
        "feed": {"max_effort": 1},
        "grip": {"max_effort": 39.5},
    }
    texts = URDF.replace("HAND", str(folder / "hand.stl")), SRDF, json.dumps({"joint_limits": limits})
    for name, text in zip(names := ("urdf", "srdf", "limits"), texts, strict=True):
        (folder / name).write_text(text)
    robot = referee.read_description(*(str(folder / name) for name in names))

    def kinds(request, result, gravity_direction=(0, 0, -1)):
        own = referee.Referee(replace(robot, gravity_direction=gravity_direction), JOINTS)
        return {violation.kind for violation in own.judge(request, result).violations}

    return kinds


def glide(*points, seconds=10.0, names=JOINTS, **more):
    """Return a success that goes straight from point to point, and rests at each."""
    points = np.array([[*point, 0, 0, 0][: len(names)] for point in points], float)
    trajectory = komo.Trajectory(names, seconds * np.arange(len(points)), points, 0 * points, 0 * points)
    return komo.Result(status=komo.Status.SUCCESS, message="", trajectory=trajectory, **more)


def box(name, size, position, **more):
    return komo.Obstacle(name, komo.Box(size), Pose(position), **more)


def asked(result, *obstacles, allowed=(), **parameters):
    """Return a request for the ends that a result has, and that result."""
    start, *_, end = result.trajectory.positions
    start = dict(zip(result.trajectory.joint_names, start, strict=True))
    scene = komo.Scene(obstacles, allowed=allowed)
    return komo.Request(start, JointGoal(end), scene=scene, parameters=parameters), result


def altered(result, field, index):
    values = getattr(result.trajectory, field).copy()
    values[index, 0] += 1e-6
    return replace(result, trajectory=replace(result.trajectory, **{field: values}))


def to(goal, *points, **more):
    return komo.Request(HERE, goal), glide(HERE, *points, **more)


def there(*points, times=(), **keys):
    return to(PoseGoal("hand", AT_THERE, **keys), *points, THERE, through_times=times)


def under(*points, **parameters):
    """The hand holds a part, whose underside is on the table's top where z is zero."""
    return asked(glide(*points), PART, TABLE, **parameters)


def bound(task, *points):
    return komo.Request(HERE, JointGoal(THERE), tasks=[task]), glide(HERE, *points, THERE)


def tied(*points):
    level = komo.Task(komo.maps.FramePose("hand", relative_to="rail"), mode="equality", target=[0] * 6 + [1])
    return bound(level, *points)


def loaded(mass, result=None, link="hand", shape=None, center_of_mass=None, **parameters):
    """The load is far below its link, where it touches nothing."""
    shape, pose = shape or komo.Sphere(0.01), Pose((0, 0, -0.5))
    load = komo.Obstacle("load", shape, pose, link, mass=mass, center_of_mass=center_of_mass)
    return asked(result or ACROSS, load, **parameters)


def spun(shape, mass):
    """The hand turns a shape about its middle, with a peak of 0.5 rad/s^2. Gravity is along that turn's axis."""
    load = komo.Obstacle("load", shape, Pose((0, 0, 0)), "hand", mass=mass)
    allowed = [("load", link) for link in ("base", "finger")]
    turn = glide([0], [0.5 / 5.7735], seconds=1.0, names=("tilt",))
    return komo.Request(HERE, scene=komo.Scene([load], allowed=allowed)), turn, (1, 0, 0)


def ranged(ranges, *points):
    return komo.Request(HERE, JointGoal(THERE), joint_ranges=ranges), glide(HERE, *points, THERE)


def fed(*points, seconds=10.0, **keys):
    """The hand is to end 0.1 m along the tray. Each point is the hand's x and y, and the tray's x."""
    goal = PoseGoal("hand", Pose((0.1, 0, 0)), workpiece="tray", **keys)
    return to(goal, *points, seconds=seconds, names=("x", "y", "feed"))


def paced(*speeds, least=0.03):
    """The hand goes along x, with these speeds a second apart."""
    speeds = np.array([0, *speeds, 0])[:, None]
    positions = np.cumsum(speeds, axis=0) - speeds / 2
    trajectory = komo.Trajectory(("x",), np.arange(len(speeds)), positions, speeds, 0 * speeds)
    goal = PoseGoal("hand", Pose((positions[-1, 0], 0, 0)), cartesian=True, min_tool_speed=least)
    return komo.Request(HERE, goal), replace(ACROSS, trajectory=trajectory)


def timed(*times):
    return there((0, 0.2, 0), through=CORNER, times=times)


PART, TABLE = box("part", (0.04,) * 3, (0, 0, -0.03), link="hand"), box("table", (2, 0.5, 0.1), (0, 0, -0.1))
FOIL, LOW_FOIL = box("foil", (1e-4, 0.02, 0.02), (0.2, 0, 0.02)), box("foil", (1e-4, 0.02, 0.01), (0.2, 0, -0.03))
_BAR = trimesh.creation.box((0.01, 0.8, 0.01))
BEAM = komo.Obstacle("beam", komo.Mesh(_BAR.vertices, _BAR.faces), Pose((0.2, 0, 0.035)))
ACROSS, UP, OVER, IN = glide(HERE, THERE), (0, 0, 0.1), (0.4, 0, 0.1), (0, 0, -1e-3)
RISE, SINK, CORNER = Straight((0, 0, 1), 0.1), Straight((0, 0, -1), 0.1, "world"), [Pose((0, 0.2, 0))]
CHOICES = PoseGoal("hand", any_of=[Pose(UP), AT_THERE])
UPRIGHT = komo.Task(komo.maps.Axis("hand"), mode="equality", target=[0, 0, 1])
LEVEL = komo.Task(komo.maps.AxisProduct("hand"), mode="inequality", precision=-1, target=np.cos(0.3), tolerance=1e-6)
LOW = komo.Task(komo.maps.Position("hand"), mode="inequality", precision=[0, 0, 1], window=(0.75, 1), target=0.05)
DASH, FEED = glide(HERE, THERE, seconds=0.6), glide([0], [0.4], names=("feed",))
_SLAB = trimesh.creation.box((0.1, 12, 16))
SLAB = komo.Mesh(_SLAB.vertices + np.array([5, 0, 0]), _SLAB.faces)

# For each fault: its kinds, a sound motion, and one like it that has the fault.
FAULTS = {
    "over a foil that fits inside a mesh": ("collision", asked(glide(HERE, UP, OVER), FOIL), asked(ACROSS, FOIL)),
    "a pair that is not allowed": ("collision", asked(ACROSS, FOIL, allowed=[("hand", "foil")]), asked(ACROSS, FOIL)),
    "with a mesh": ("collision", asked(glide(HERE, UP, OVER), BEAM), asked(glide(HERE, (0.2,)), BEAM)),
    "with its own base": ("collision", asked(glide(HERE, (0, -0.6, 0))), asked(glide(HERE, (0, -1, 0)))),
    "with a held part": ("collision", asked(ACROSS, LOW_FOIL), asked(ACROSS, LOW_FOIL, PART)),
    "with a mimic joint's link": (
        "collision",
        (komo.Request(HERE, scene=komo.Scene([TABLE])), glide([0], [-0.1], names=("grip",))),
        (komo.Request(HERE, scene=komo.Scene([TABLE])), glide([0], [0.1], names=("grip",))),
    ),
    "too near": (
        "clearance",
        asked(ACROSS, LOW_FOIL, required_clearance=0.024),
        asked(ACROSS, LOW_FOIL, required_clearance=0.026),
    ),
    "near its table again": (
        "clearance",
        under(IN, UP, (0.2, 0, 0.03), OVER, required_clearance=0.02),
        under(IN, UP, (0.2, 0, 0.01), OVER, required_clearance=0.02),
    ),
    "past a limit": ("position", asked(glide(HERE, (1, 0, 0), THERE)), asked(glide(HERE, (1.001, 0, 0), THERE))),
    # From rest to rest over d in t, the peaks of the rates are 1.875 d/t, 5.7735 d/t^2 and 60 d/t^3.
    "too fast": ("velocity", asked(glide(HERE, THERE, seconds=0.501)), asked(glide(HERE, THERE, seconds=0.499))),
    "too fast as scaled": ("velocity", asked(ACROSS, velocity_scaling=0.051), asked(ACROSS, velocity_scaling=0.049)),
    "too abrupt": (
        "acceleration",
        asked(glide(HERE, (0, 0.1, 0), seconds=0.761)),
        asked(glide(HERE, (0, 0.1, 0), seconds=0.758)),
    ),
    "too jerky": ("jerk", asked(glide(HERE, UP, seconds=2.3)), asked(glide(HERE, UP, seconds=2.28))),
    "from elsewhere": ("start", asked(ACROSS), (asked(ACROSS)[0], altered(ACROSS, "positions", 0))),
    "from a motion": ("start", asked(ACROSS), asked(altered(ACROSS, "velocities", 0))),
    "still moving": ("rest", asked(ACROSS), asked(altered(ACROSS, "velocities", -1))),
    "still accelerating": ("rest", asked(ACROSS), asked(altered(ACROSS, "accelerations", -1))),
    "short of the joints": ("goal", to(JointGoal({"tilt": 7}), (0, 0, 0, 7 - 2 * np.pi)), to(JointGoal(THERE), UP)),
    "a joint that was left out": ("goal", to(JointGoal({"x": 0.4}), THERE), to(JointGoal({"x": 0.4}), OVER)),
    "short of a named state": ("goal", to(komo.NamedGoal("aside"), THERE), to(komo.NamedGoal("aside"), (0.39,))),
    "short of a pose": ("goal", *(to(PoseGoal("hand", AT_THERE), (x,)) for x in (0.4004, 0.4006))),
    "turned from a pose": ("goal", *(to(PoseGoal("hand", align_axes=axes), (0, 0, 0, 0.006)) for axes in (1, 4))),
    "at another choice": ("goal", to(CHOICES, THERE, chosen=1), to(CHOICES, THERE, chosen=0)),
    "at no choice": ("goal", to(CHOICES, UP, chosen=0), to(CHOICES, UP)),
    "off the line": ("straight_line", *(there((0.2, y, 0), straight_line=True) for y in (4e-4, 6e-4))),
    "tilted": ("keep_orientation", *(there((0.2, 0, 0, a), keep_orientation=True, align_axes=4) for a in (4e-3, 6e-3))),
    "leaving too early": ("depart", there(UP, depart=RISE), there((0, 0, 0.09), OVER, depart=RISE)),
    "turning as it leaves": ("depart", there(UP, depart=RISE), there((*UP, 0.01), depart=RISE)),
    "arriving at a slant": ("approach", there(OVER, approach=SINK), there((0.399, 0, 0.1), approach=SINK)),
    "arriving from the side": ("approach", there(OVER, approach=SINK), there(approach=SINK)),
    "leaving out a corner": ("cartesian through_times", timed(10.0), there(through=CORNER, times=(0.0,))),
    "turning back early": (
        "cartesian through_times",
        *(there((x,), through=[Pose((0.6, 0, 0))], times=(10.0,)) for x in (0.6, 0.55)),
    ),
    "cutting a corner": (
        "cartesian through_times",
        *(
            there((0, 0.18, 0), (0.018, 0.191, 0), through=CORNER, blend=blend, times=(15.0,))
            for blend in (0.021, 0.01)
        ),
    ),
    "turning on a leg": ("cartesian", there(cartesian=True), there((0.2, 0, 0, 0.01), cartesian=True)),
    "a tool that is too fast": ("tool_speed", there(tool_speed=0.0751), there(tool_speed=0.0749)),
    "a tie that slips": ("task", tied((0.2, 9e-4, 0)), tied((0.2, 1.1e-3, 0))),
    "a tie that turns": ("task", tied((0.2, 0, 0, 1e-3)), tied((0.2, 0, 0, 3e-3))),
    "an axis that turns": ("task", bound(UPRIGHT, (0.2, 0, 0, 9e-4)), bound(UPRIGHT, (0.2, 0, 0, 1.1e-3))),
    "an axis outside its cone": ("task", bound(LEVEL, (0.2, 0, 0, 0.299)), bound(LEVEL, (0.2, 0, 0, 0.301))),
    "too high in a window": ("task", bound(LOW, UP), bound(LOW, (0, 0, 0.103))),
    "of another duration": ("duration", asked(ACROSS, duration=10), asked(ACROSS, duration=10.01)),
    # DASH peaks at 6.415 m/s^2, so x may push 7.794 kg. Under gravity, z may hold 5.097 kg.
    "too heavy to speed up": ("effort", *(loaded(mass, DASH, "rail") for mass in (6.78, 6.81))),
    "too heavy as scaled": ("effort", *(loaded(6, DASH, "rail", effort_scaling=share) for share in (0.9, 0.89))),
    "too heavy to hold": ("effort holding", loaded(4.09), loaded(4.1)),
    "too heavy for the limits file": ("effort", loaded(43, FEED, "tray"), loaded(44, FEED, "tray")),
    "too heavy for a mimic joint's source": (
        "effort holding",
        *(loaded(mass, glide([0], [-0.01], names=("grip",)), "finger") for mass in (4, 4.05)),
    ),
    "checked though never": ("effort holding", loaded(9, check_efforts="never"), loaded(9)),
    "too heavy itself": (
        "effort holding",
        *(loaded(0, effort_scaling=0.19, check_efforts=when) for when in ("auto", "always")),
    ),
    "too heavy off its middle": ("effort holding", *(loaded(4, center_of_mass=(0, y, 0)) for y in (1.27, 1.28))),
    "too heavy on a wall": ("effort holding", *((*loaded(5, link="bridge"), down) for down in ((0, 0, 2), (0, 2, 0)))),
    "a box that is too hard to turn": ("effort", *(spun(komo.Box((0.1, 12, 16)), mass) for mass in (2.99, 3.01))),
    "a mesh that is too hard to turn": ("effort", *(spun(SLAB, mass) for mass in (2.99, 3.01))),
    "tilted too far": ("max_tilt", *(there((0.2, 0, 0, angle), max_tilt=0.1) for angle in (0.099, 0.101))),
    "a tool that is too abrupt": ("tool_acceleration", *(there(tool_acceleration=most) for most in (0.0231, 0.023))),
    "leaving too fast": ("depart_speed", *(there(UP, depart=replace(RISE, speed=most)) for most in (0.0188, 0.0187))),
    "arriving too fast": (
        "approach_speed",
        *(there(OVER, approach=replace(SINK, speed=most)) for most in (0.0188, 0.0187)),
    ),
    "slowing on the way": ("min_tool_speed", *(paced(0.04, 0.04, low, 0.04, 0.04) for low in (0.0301, 0.0299))),
    "stopping on a ramp": ("min_tool_speed", *(paced(0.02, low, *[0.04] * 12) for low in (0.02, 0.01))),
    "crawling at first": ("min_tool_speed", *(paced(*[0.02] * count, *[0.04] * 8) for count in (1, 8))),
    "never up to speed": ("min_tool_speed", *(paced(*[0.04] * 5, least=least) for least in (0.039, 0.041))),
    "in another posture": ("posture", *(there(posture={"tilt": value}) for value in (1.59, 1.61))),
    "out of its range": ("joint_ranges", *(ranged({"z": (0, upper)}, UP) for upper in (0.1, 0.0999))),
    "out of its range from the start": ("joint_ranges", *(ranged({"x": (lower, 1)}) for lower in (9e-5, 2e-4))),
    "a locked joint out of its range": ("joint_ranges", *(ranged({"grip": (lower, 1)}) for lower in (0, 0.1))),
    "where the workpiece was": ("goal", fed((0.4, 0, 0.3)), fed((0.1, 0, 0.3))),
    "off a seam that moves": ("cartesian", *(fed((0.2, 0, x), (0.4, 0, 0.3), cartesian=True) for x in (0.15, 0.25))),
    "too fast on a workpiece": ("tool_speed", *(fed((0, 0, -0.1), tool_speed=most) for most in (0.0188, 0.0187))),
    "at its corner at another time": ("through_times", timed(10.0), timed(9.0)),
    "at no time": ("through_times", timed(10.0), timed()),
    "with a time too many": ("through_times", timed(10.0), timed(10.0, 10.0)),
    "resting too deep": ("depth", under((0, 0, -1.9e-3), UP), under((0, 0, -2.2e-3), UP)),
    "put down too deep": ("depth", under(UP, (0, 0, -1.9e-3)), under(UP, (0, 0, -2.2e-3))),
    "pressed in": ("deeper", under(IN, UP), under(IN, (0, 0, -1.2e-3), UP)),
    "dragged off": ("slide", under(IN, (0.004, 0, -1e-3), UP), under(IN, (0.008, 0, -1e-3), (0.008, 0, 0.1))),
    "dragged all the way": ("collision", under(IN, UP, OVER, (0.4, 0, -1e-3)), under(IN, (0.4, 0, -1e-3))),
    "set down on the way": ("collision", under(IN, UP, OVER), under(IN, UP, (0.2, 0, -1e-4), OVER)),
    "a link that starts in contact": (
        "collision",
        asked(glide((0, 0, -0.051), UP), TABLE, allowed=[("hand", "table")], escape_depth=2e-3),
        asked(glide((0, 0, -0.051), UP), TABLE, allowed=[("hand", "table")]),
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_broken_motion_is_caught_and_a_sound_one_is_passed(judge, fault):
    kind, sound, broken = FAULTS[fault]
    assert (judge(*sound), judge(*broken)) == (set(), set(kind.split()))


def job(*items):
    """Return a request and a result from steps, where a motion is given as its points; one number is the finger's."""
    steps, segments = [], []
    for item in items:
        if isinstance(item, list):
            segments.append(glide(*item, names=("grip",) if len(item[0]) == 1 else JOINTS))
            item = Move(JointGoal(segments[-1].trajectory.positions[-1]), "any")
        steps.append(item)
    scene = komo.Scene([box("part", (0.04, 0.1, 0.04), (0, 0, -0.03)), TABLE, box("post", (0.02,) * 3, (0.2, 0, 0.2))])
    result = komo.Result(status=komo.Status.SUCCESS, message="", segments=tuple(segments))
    return komo.Request(HERE, sequence=steps, scene=scene), result


CLOSE, OPEN, TAKE, DROP = [(0,), (0.015,)], [(0.015,), (0,)], Attach("part", "hand", ["finger"]), Detach("part")
CARRY, LEAVE, HIGH = [HERE, UP, OVER, THERE], [THERE, OVER], [HERE, (0, 0, 0.23), (0.4, 0, 0.23)]
SEQUENCES = {
    "pick and place": ([CLOSE, TAKE, CARRY, DROP, OPEN, LEAVE], set()),
    "closing after the attach": ([TAKE, CLOSE, CARRY, OPEN, DROP, LEAVE], set()),
    "closing on a part that is not taken": ([CLOSE], {"collision"}),
    "closing with no touch link": ([CLOSE, Attach("part", "hand")], {"collision"}),
    "leaving with the finger deep in the part": ([CLOSE, TAKE, CARRY, DROP, LEAVE], {"depth"}),
    "leaving with the finger just in the part": ([[(0,), (0.011,)], TAKE, CARRY, DROP, LEAVE], set()),
    "coming back into the part": ([TAKE, CARRY, DROP, LEAVE, [OVER, (0.4, 0, -0.011)]], {"collision"}),
    "passing over a post": ([HIGH], set()),
    "carrying the part into that post": ([TAKE, HIGH], {"collision"}),
    "a jump between motions": ([[HERE, UP], [OVER, THERE]], {"start"}),
}


@pytest.mark.parametrize("name", SEQUENCES)
def test_a_sequence_is_judged_in_the_scenes_that_its_steps_leave(judge, name):
    items, kinds = SEQUENCES[name]
    assert judge(*job(*items)) == kinds


def test_a_pose_that_cannot_be_held_is_caught_even_where_the_motion_swings_through_it(judge):
    # The hand swings a load through the level, where holding it takes 53 N m, and brakes hard enough to need less.
    load = komo.Obstacle("load", komo.Sphere(0.01), Pose((0, 0, -2.7)), "hand", mass=2)
    times = np.array([0.0, 0.2])
    states = np.array([[1.5, 1.5 + 0.6 * 0.2 - 0.45 * 0.2**2], [0.6, 0.6 - 0.9 * 0.2], [-0.9, -0.9]])[:, :, None]
    result = replace(ACROSS, trajectory=komo.Trajectory(("tilt",), times, *states))
    rates = {"start_velocity": {"tilt": 0.6}, "start_acceleration": {"tilt": -0.9}}
    assert judge(komo.Request({"tilt": 1.5}, scene=komo.Scene([load]), **rates), result) == {"holding", "rest"}


def weighing(mass, *items):
    request, result = job(*items)
    part, *others = request.scene.obstacles
    return replace(request, scene=komo.Scene([replace(part, mass=mass), *others])), result


@pytest.mark.parametrize(
    ("items", "is_overloaded"),
    [
        ([], False),
        ([TAKE], True),
        ([TAKE, DROP], False),
        ([TAKE, Attach("part", "tray")], False),
        ([Attach("part", "tray"), TAKE], True),
    ],
)
def test_a_mass_counts_for_the_link_that_holds_it_and_only_then(judge, items, is_overloaded):
    items = [*items, [HERE, UP]]
    assert judge(*weighing(4, *items)) == set()
    assert judge(*weighing(4.2, *items)) == ({"effort", "holding"} if is_overloaded else set())


def test_a_load_counts_for_joints_that_stand_still_and_after_the_last_motion(judge):
    assert judge(*weighing(4, TAKE, CLOSE)) == judge(*weighing(4, CLOSE, TAKE)) == set()
    assert judge(*weighing(4.2, TAKE, CLOSE)) == {"effort", "holding"}
    assert judge(*weighing(4.2, CLOSE, TAKE)) == {"holding"}


def with_step(index, request, result, **settings):
    steps = list(request.sequence)
    steps[index] = replace(steps[index], **settings)
    return replace(request, sequence=steps), result


@pytest.mark.parametrize(
    ("kind", "settings", "lenient"),
    [
        ("velocity", {"parameters": {"velocity_scaling": 0.04}}, {"parameters": {"velocity_scaling": 1}}),
        ("joint_ranges", {"joint_ranges": {"x": (0, 0.1)}}, {"joint_ranges": {"x": (0, 1)}}),
        ("task", {"tasks": [komo.Task(komo.maps.Position("hand"), mode="inequality", target=0.1)]}, None),
    ],
)
def test_a_step_s_settings_bind_its_own_motion_and_override_the_request_s(judge, kind, settings, lenient):
    request, result = job([HERE, UP], [UP, OVER])
    assert [judge(*with_step(index, request, result, **settings)) for index in (0, 1)] == [set(), {kind}]
    assert judge(replace(request, **settings), result) == {kind}
    assert not lenient or judge(*with_step(1, replace(request, **settings), result, **lenient)) == set()


def passing(*between, stop=False, rates=(0.02, 0.001), taken_over=None):
    """Return two motions, the first of which ends with these rates of x."""
    request, result = with_step(0, *job([HERE, UP, (0.2, 0, 0.1)], *between, [(0.2, 0, 0.1), OVER]), stop=stop)
    segments = []
    for segment, index, own in zip(result.segments, (-1, 0), (rates, taken_over or rates), strict=True):
        fields = {name: getattr(segment.trajectory, name).copy() for name in ("velocities", "accelerations")}
        fields["velocities"][index, 0], fields["accelerations"][index, 0] = own
        segments.append(replace(segment, trajectory=replace(segment.trajectory, **fields)))
    return request, replace(result, segments=tuple(segments))


PASSES = {
    "passing a goal": (passing(), set()),
    "passing a goal to stop at": (passing(stop=True), {"rest", "start"}),
    "a leap of the velocity": (passing(taken_over=(0.021, 0.001)), {"start"}),
    "a leap of the acceleration": (passing(taken_over=(0.02, 0)), {"start"}),
    "stopping in silence": (passing(rates=(0, 0)), {"stop"}),
    "moving through a wait": (passing(Wait(1)), {"rest", "start"}),
    "moving through a call": (passing(Call("valve")), {"rest", "start"}),
    "resting for a wait and a call": (passing(Wait(1), Call("valve", True), stop=True, rates=(0, 0)), set()),
}


@pytest.mark.parametrize("name", PASSES)
def test_motions_join_in_motion_only_where_a_step_asks_for_it(judge, name):
    (request, result), kinds = PASSES[name]
    assert judge(request, result) == kinds


def test_a_motion_does_not_pass_into_nothing(judge):
    request, result = passing()
    assert judge(replace(request, sequence=request.sequence[:1]), replace(result, segments=result.segments[:1])) == {
        "rest"
    }
    fingers = glide([0], [-0.01], names=("grip",))
    request = replace(request, sequence=[request.sequence[0], JointGoal({"grip": -0.01})])
    assert judge(request, replace(result, segments=(result.segments[0], fingers))) == {"rest"}


def test_a_missing_segment_is_caught(judge):
    request, result = job(CARRY, LEAVE)
    assert judge(request, replace(result, segments=result.segments[:1])) == {"segments"}


def test_what_it_cannot_judge_is_not_passed(judge):
    task = komo.Task(komo.maps.Position("hand"), mode="inequality", order=1)
    with pytest.raises(NotImplementedError, match="position"):
        judge(komo.Request(HERE, tasks=[task]), ACROSS)


@pytest.mark.parametrize("seed", range(3))
def test_the_states_that_it_skips_hide_nothing(seed):
    random = np.random.default_rng(seed)
    robot = referee.read_description(str(komo.DEMO_FILE.with_name("demo_arm.urdf")))
    turn = Rotation.random(random_state=seed).as_quat()
    obstacle = replace(BEAM, pose=Pose((0.3, 0, 0.7), turn))
    state = {f"joint{k}": np.linspace(*random.uniform(-1.5, 1.5, 2), 150) for k in range(1, 8)}
    skipped = 0
    for pair in referee.Snapshots(robot, komo.Scene([obstacle]), state, state).near_pairs(0.1):
        poses = zip(pair.a.poses, pair.b.poses, strict=True)
        exact = np.array([distance(pair.a.solid.shape, T_a, pair.b.solid.shape, T_b) for T_a, T_b in poses])
        assert np.minimum(pair.distances(0.1), 0.1) == pytest.approx(np.minimum(exact, 0.1), abs=1e-6)
        skipped += np.isinf(pair.distances(0.1)).sum()
    assert skipped


def test_an_obj_file_with_several_materials_is_read_whole(tmp_path):
    parts = [trimesh.creation.box(bounds=[[x, 0, 0], [x + 1, 1, 1]]) for x in (0, 3, 6)]
    lines = [f"v {urdf.numbers(vertex)}" for part in parts for vertex in part.vertices]
    for number, part in enumerate(parts):
        lines += [f"usemtl paint{number}", *(f"f {a} {b} {c}" for a, b, c in part.faces + 8 * number + 1)]
    (tmp_path / "blocks.obj").write_text("\n".join(lines) + "\n")
    geometry = f'<mesh filename="{tmp_path / "blocks.obj"}" scale="0.1 0.1 0.2"/>'
    (path := tmp_path / "blocks.urdf").write_text(
        f'<robot name="blocks">{urdf.link("base", urdf.collision(geometry))}</robot>'
    )
    (solid,), ball = referee.read_description(str(path)).solids, referee.coal_shape(komo.Sphere(0.01))
    for x in (0.05, 0.35, 0.65):
        assert distance(solid.shape, np.eye(4), ball, Pose((x, 0.05, 0.25)).matrix) == pytest.approx(0.04, abs=1e-6)
