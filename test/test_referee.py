"""The referee passes a sound motion, and names the fault of each one that is broken on purpose. No planner runs."""

import json
from dataclasses import replace

import numpy as np
import pytest
import trimesh
from scipy.spatial.transform import Rotation

import komo_ros as komo
from komo_ros import Attach, Detach, JointGoal, Move, Pose, PoseGoal, Straight

from support import urdf
from support.oracle import distance, referee

# A hand on a gantry. Its frame is in the middle of its underside, and its finger mimics the joint `grip`.
JOINTS = ("x", "y", "z", "tilt")
URDF = urdf.robot(
    urdf.link("base", urdf.collision(urdf.BALL, (0, -0.8, 0))),
    *map(urdf.link, ("rail", "bridge", "wrist", "lever")),
    urdf.link("hand", urdf.collision('<mesh filename="file://HAND"/>', (0, 0, 0.02))),
    urdf.link("finger", urdf.collision('<box size="0.01 0.01 0.02"/>', (0, 0.04, 0.01))),
    urdf.joint("x", "base", "rail", "prismatic", axis=(1, 0, 0), span=(-1, 1)),
    urdf.joint("y", "rail", "bridge", "prismatic", axis=(0, 1, 0), span=(-1, 1)),
    urdf.joint("z", "bridge", "wrist", "prismatic", span=(-1, 1)),
    urdf.joint("tilt", "wrist", "hand", "continuous", axis=(1, 0, 0)),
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
    limits = {"x": {"max_acceleration": 20}, "z": {"max_jerk": 0.5}}
    texts = URDF.replace("HAND", str(folder / "hand.stl")), SRDF, json.dumps({"joint_limits": limits})
    for name, text in zip(names := ("urdf", "srdf", "limits"), texts, strict=True):
        (folder / name).write_text(text)
    own = referee.Referee(referee.read_description(*(str(folder / name) for name in names)), JOINTS)
    return lambda request, result: {violation.kind for violation in own.judge(request, result).violations}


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
    scene = komo.Scene(obstacles, allowed=allowed)
    return komo.Request(start, JointGoal(end), scene=scene, parameters=parameters), result


def altered(result, field, index):
    values = getattr(result.trajectory, field).copy()
    values[index, 0] += 1e-6
    return replace(result, trajectory=replace(result.trajectory, **{field: values}))


def to(goal, *points, **more):
    return komo.Request(HERE, goal), glide(HERE, *points, **more)


def there(*points, seconds=10.0, **keys):
    return to(PoseGoal("hand", AT_THERE, **keys), *points, THERE, seconds=seconds)


def under(*points, **parameters):
    """The hand holds a part, whose underside is on the table's top where z is zero."""
    return asked(glide(*points), PART, TABLE, **parameters)


def tied(*points):
    level = komo.Task(komo.maps.FramePose("hand", relative_to="rail"), mode="equality", target=[0] * 6 + [1])
    return komo.Request(HERE, JointGoal(THERE), tasks=[level]), glide(HERE, *points, THERE)


PART, TABLE = box("part", (0.04,) * 3, (0, 0, -0.03), link="hand"), box("table", (2, 0.5, 0.1), (0, 0, -0.1))
FOIL, LOW_FOIL = box("foil", (1e-4, 0.02, 0.02), (0.2, 0, 0.02)), box("foil", (1e-4, 0.02, 0.01), (0.2, 0, -0.03))
_BAR = trimesh.creation.box((0.01, 0.8, 0.01))
BEAM = komo.Obstacle("beam", komo.Mesh(_BAR.vertices, _BAR.faces), Pose((0.2, 0, 0.035)))
ACROSS, UP, OVER, IN = glide(HERE, THERE), (0, 0, 0.1), (0.4, 0, 0.1), (0, 0, -1e-3)
RISE, SINK, CORNER = Straight((0, 0, 1), 0.1), Straight((0, 0, -1), 0.1, "world"), [Pose((0, 0.2, 0))]
CHOICES = PoseGoal("hand", any_of=[Pose(UP), AT_THERE])

# For each fault: its kind, a sound motion, and one like it that has the fault.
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
    "leaving out a corner": ("cartesian", there((0, 0.2, 0), through=CORNER), there(through=CORNER)),
    "turning back early": (
        "cartesian",
        *(there((x,), through=[Pose((0.6, 0, 0))]) for x in (0.6, 0.55)),
    ),
    "cutting a corner": (
        "cartesian",
        *(there((0, 0.18, 0), (0.018, 0.191, 0), through=CORNER, blend=blend) for blend in (0.021, 0.01)),
    ),
    "turning on a leg": ("cartesian", there(cartesian=True), there((0.2, 0, 0, 0.01), cartesian=True)),
    "a tool that is too fast": ("tool_speed", there(tool_speed=0.0751), there(tool_speed=0.0749)),
    "a tie that slips": ("task", tied((0.2, 9e-4, 0)), tied((0.2, 1.1e-3, 0))),
    "a tie that turns": ("task", tied((0.2, 0, 0, 1e-3)), tied((0.2, 0, 0, 3e-3))),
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
    assert (judge(*sound), judge(*broken)) == (set(), {kind})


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


def test_a_missing_segment_is_caught(judge):
    request, result = job(CARRY, LEAVE)
    assert judge(request, replace(result, segments=result.segments[:1])) == {"segments"}


def test_what_it_cannot_judge_is_not_passed(judge):
    task = komo.Task(komo.maps.Position("hand"), mode="inequality")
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
