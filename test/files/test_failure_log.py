"""Failed requests, saved as problem files: they read back as they were, and their folder keeps its bound."""

import dataclasses
import json
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import komo_ros as komo
from komo_ros.description.shapes import cone
from komo_ros.files.demo import DEMO_ROBOT
from komo_ros.files.failures import FailureLog, RobotSources
from komo_ros.files.problems import MAP_ENTRY, read_task
from komo_ros.planning.goals.region_goal import RegionGoals
from komo_ros.planning.pipeline.regions import RegionRequest, free_requests
from komo_ros.tasks import registry
from komo_ros.tasks.frame_maps import FrameSpeed
from komo_ros.tasks.regions import JointRegion, OrientationRegion, PositionRegion, Volume

from support import LEFT, RIGHT, WALL, command, pose_at, urdf

DEMO = RobotSources(*(DEMO_ROBOT[key] for key in ("urdf", "srdf", "joint_limits")))
FAILED = komo.Result(status=komo.Status.NO_SOLUTION, message="no way")
NAMES = [
    "1e3",
    "null",
    "no",
    "010",
    "../../up",
    "/tmp/x",
    "a: b #c",
    "two\nlines",
    "né\u00a0 🙂",
    "<<",
    "'\"\\",
    " ",
    "x" * 300,
]
maps = komo.maps


def saved(folder, planner, request, result=FAILED):
    path = FailureLog(folder, 10**8, DEMO).save(planner, request, result)
    return path, komo.load_problems(path)


def contents(value):
    """Return a request, or a part of it, in a form that can be compared."""
    if isinstance(value, komo.Mesh):
        return value.vertices[value.faces].tolist()
    if dataclasses.is_dataclass(value):
        return type(value), {field.name: contents(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if isinstance(value, komo.TaskMap):  # the matrices of two maps are factored anew, and so are rounded
        parts = {name: part for name, part in vars(value).items() if name != MAP_ENTRY}
        return type(value), {n: np.round(p, 9).tolist() if isinstance(p, np.ndarray) else p for n, p in parts.items()}
    if isinstance(value, dict):
        return {key: contents(part) for key, part in value.items()}
    return list(map(contents, value)) if isinstance(value, list | tuple | np.ndarray) else value


class Draw:
    """Random requests with every key. They need not make sense."""

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)

    def one(self, *choices):
        return choices[self.random.integers(len(choices))]

    def some(self, **keys):
        return {key: value for key, value in keys.items() if self.random.random() < 0.5}

    def size(self):
        return 10 ** self.random.uniform(-7, 0)

    def vector(self, length=3):
        return self.random.normal(size=length).tolist()

    def name(self):
        return self.one(*NAMES)

    def pose(self):
        turn = np.array(self.vector(4))
        return komo.Pose(self.vector(), self.one(turn, turn / np.linalg.norm(turn), (0, 0, 0, 1)))

    def joints(self):
        return self.one(self.vector(7), np.array(self.vector(7)), {self.name(): np.float64(self.size())})

    def straight(self):
        return komo.Straight(self.vector(), self.size(), **self.some(axes="world", speed=self.size()))

    def goal(self):
        poses = [self.pose() for _ in range(3)]
        options = self.one({"pose": self.pose()}, {"any_of": poses}, {"any_of": poses, "scores": self.vector()})
        options |= self.some(straight_line=True, keep_orientation=True, cartesian=True, through=poses[:2])
        options |= self.some(relative_to=self.name(), workpiece=self.name(), posture={self.name(): self.size()})
        options |= self.some(approach=self.straight(), depart=self.straight(), align_axes=int(self.random.integers(8)))
        for key in ("blend", "tool_speed", "min_tool_speed", "tool_acceleration", "max_tilt"):
            options |= self.some(**{key: self.size()})
        pose_goal = komo.PoseGoal(self.name(), **options)
        return self.one(pose_goal, pose_goal, komo.JointGoal(self.joints()), komo.NamedGoal(self.name()))

    def maps(self):
        a, b, other = self.name(), "b", self.one({}, {"relative_to": "b"}, {"minus": "b"})
        return [
            *(kind(a, **other) for kind in (maps.Position, maps.Orientation, maps.FramePose)),
            maps.Axis(a, axis=self.vector(), **other),
            maps.AxisProduct(a, self.one(None, b), axis=self.vector(), other_axis=self.vector()),
            maps.Gaze(a, self.one(None, b), point=self.vector(), axis=self.vector()),
            maps.Line(a, point=self.vector(), direction=self.vector(), **self.some(relative_to=b)),
            maps.Distance(a, b),
            maps.Collisions(margin=self.size(), substeps=3, tolerance=self.size()),
            maps.JointState(**self.some(joints=[a, b])),
            maps.JointLimits(margin=self.size()),
            maps.CenterOfMass(),
            maps.Manipulability(a, linear_only=self.one(True, False)),
            maps.Torque(**self.some(metric=self.one([1, 2], [[2, 1], [1, 3]]))),
            maps.EffortLimits(),
            maps.Time(),
        ]

    def task(self, task_map):
        options = self.some(mode=self.one("equality", "inequality"), order=2, window=(0.25, 1), name=self.name())
        tables = [self.size(), self.vector(), [self.vector(), self.vector()]]
        return komo.Task(
            task_map, **options, **self.some(precision=self.one(*tables), target=self.one(*tables), tolerance=1e-5)
        )

    def step(self):
        settings = self.some(group=self.name(), parameters={"seed": 3}, stop=False, joint_ranges={self.name(): (0, 1)})
        settings |= self.some(tasks=[self.task(self.one(*self.maps()))])
        attach = komo.Attach(self.name(), self.name(), **self.some(touch_links=[self.name()]))
        call = komo.Call(self.name(), self.one(True, False, None))
        rest = komo.Wait(self.one(0, self.size()))
        return self.one(self.goal(), komo.Move(self.goal(), **settings), attach, komo.Detach(self.name()), rest, call)

    def scene(self):
        shapes = [komo.Box([self.size()] * 3), komo.Sphere(self.size()), cone(self.size(), self.size())]
        shapes += [kind(self.size(), self.size()) for kind in (komo.Cylinder, komo.Capsule)]
        shapes += [komo.PointCloud(np.array([self.vector() for _ in range(5)]), self.size())]
        held = {"link": self.name(), "touch_links": [self.name()], "mass": self.size(), "center_of_mass": self.vector()}
        names = self.random.permutation(NAMES).tolist()
        obstacles = [komo.Obstacle(names.pop(), shape, self.pose(), **self.some(**held)) for shape in shapes]
        markers = [komo.Marker(names.pop(), self.name(), self.pose())]
        return komo.Scene(obstacles, markers, **self.some(allowed=[names[:2]], link_padding={self.name(): self.size()}))

    def request(self):
        aim = self.one({"goal": self.goal()}, {"sequence": [self.step() for _ in range(12)]})
        more = self.some(start_velocity=self.joints(), start_acceleration=self.joints(), parameters={"nonsense": "1"})
        more |= self.some(tasks=list(map(self.task, self.maps())), joint_ranges={self.name(): sorted(self.vector(2))})
        return komo.Request(self.joints(), **aim, scene=self.scene(), **more)


def test_any_request_reads_back_as_it_was(planner, tmp_path):
    assert set(map(type, Draw(0).maps())) == set(registry.BUILT_IN.values())
    for seed in range(25):
        request = Draw(seed).request()
        path, problems = saved(tmp_path / "log", planner, request)
        assert contents(problems.request(0)) == contents(request), seed
        assert "Left out" not in path.read_text()
    assert [path.name for path in tmp_path.iterdir()] == ["log"]


def test_a_plan_repeats_with_the_same_status_message_and_trajectory(demo, tmp_path):
    robot = dataclasses.replace(demo.robot, gravity_direction=(0.0, 0.6, -0.8))
    planner, statuses = komo.Planner(robot, "arm", {"deadline": 120, "preset": "default", "seed": 5}), set()
    random, again = np.random.default_rng(1), None
    for number in range(12):
        end = RIGHT + random.normal(0, 0.2, 7)
        target, at = pose_at(planner, end), pose_at(planner, LEFT if number % 6 == 1 else end)
        at = at if number % 6 in (1, 2) else komo.Pose((2, 0, 0))
        shape = cone(0.3, 0.2) if number < 6 else komo.PointCloud(random.normal(0, 0.02, (50, 3)))
        part = komo.Obstacle("part", komo.Sphere(0.01), link="tool", mass=500 if number % 6 == 3 else 0.2)
        scene = komo.Scene([WALL, komo.Obstacle("thing", shape, at), part], link_padding={"forearm": 0.005})
        goal = komo.PoseGoal("tool", komo.Pose(random.uniform(1, 2, 3)) if number % 6 == 4 else target)
        goal = komo.JointGoal(end) if number % 6 == 2 else goal
        parameters = {"velocity_scaling": 7 if number % 6 == 5 else 0.5}
        result = planner.plan(request := komo.Request(LEFT, goal, scene=scene, parameters=parameters))
        problems = saved(tmp_path, planner, request, result)[1]
        again = again or komo.Planner(problems.robot, problems.group)
        repeated = problems.request(0)
        repeated = again.plan(dataclasses.replace(repeated, parameters={**problems.parameters, **repeated.parameters}))
        assert (repeated.status, repeated.message) == (result.status, result.message)
        assert not result.success or np.array_equal(repeated.trajectory.positions, result.trajectory.positions)
        statuses.add(result.status.name)
    assert len(statuses) == 6, statuses


def test_komo_plan_needs_only_the_folder(tmp_path, monkeypatch):
    (home := tmp_path / "home").mkdir()
    monkeypatch.chdir(home)
    shutil.copy(Path(__file__).parents[1] / "formats/1/shard.obj", "my shard.OBJ")
    Path("limits.yaml").write_text("joint_limits: {x: {has_velocity_limits: true, max_velocity: 0.25}}")
    text = urdf.gantry(urdf.collision('<mesh filename="my shard.OBJ" scale="$(arg size)"/>'))
    text = text.replace(
        '"test">', '"test" xmlns:xacro="http://ros.org/wiki/xacro"><xacro:arg name="size" default="0.1"/>'
    )
    sources = RobotSources(
        text,
        '<robot name="test"><group name="xy"><joint name="x"/><joint name="y"/></group></robot>',
        Path("limits.yaml"),
        {"size": "0.5"},
    )
    planner = komo.Planner(komo.load_robot(*sources[:3], xacro_arguments=sources.xacro_arguments), "xy")
    log = FailureLog(Path("log"), 10**6, sources)
    monkeypatch.chdir(tmp_path)
    (home / "my shard.OBJ").unlink()
    block = komo.Scene([komo.Obstacle("block\nversion: 2", komo.Box((0.3, 0.3, 0.3)), komo.Pose((0.5, 0, 0)))])
    request = komo.Request({"x": -0.5, "y": 0, "z": 0.01}, komo.JointGoal([0.4, 0]), scene=block)
    result = planner.plan(request)
    name = log.save(planner, request, result).name
    shutil.move(home / "log", "elsewhere")
    shutil.rmtree(home)
    line = json.loads(command.komo("plan", path := Path("elsewhere", name), status=1).stdout)
    assert (line["status"], line["message"]) == ("GOAL_IN_COLLISION", result.message)
    assert path.read_text().splitlines()[0] == f"# GOAL_IN_COLLISION: {result.message}".replace("\n", "\\n")
    assert komo.load_problems(path).robot.joints[0].velocity == 0.25


class Doubled(maps.JointState):
    def __init__(self, joint, *, note):
        super().__init__(joints=[joint])


def test_another_package_s_map_is_saved_if_it_was_read_by_name(planner, tmp_path, monkeypatch):
    (info := tmp_path / "saved_maps-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Name: saved_maps\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(f"[komo_ros.task_maps]\nsaved = {__name__}:Doubled\n")
    monkeypatch.syspath_prepend(tmp_path)
    by_name = read_task({"map": "saved", "frames": ["joint2"], "arguments": {"note": "1e3"}})
    tasks = [by_name, komo.Task(Doubled("joint3", note=""), name="mine")]
    path, problems = saved(tmp_path, planner, komo.Request(LEFT, tasks=tasks))
    assert contents(problems.request(0).tasks) == contents([by_name])
    assert "the task 'mine'" in path.read_text().splitlines()[1]


def test_moveit_s_request_is_stated_as_far_as_it_can_be(planner, tmp_path):
    world, end = planner.world(), pose_at(planner, RIGHT).matrix
    box = PositionRegion("tool", (0, 0.02, 0.1), [Volume(komo.Box((1, 2, 3)), Draw(0).pose().matrix)], "shoulder")
    path_regions = [
        JointRegion("joint3", 0.1, 0.2, 0.4),
        box,
        OrientationRegion("tool", end[:3, :3], [1, 1, 4], None, None),
    ]
    goal = [PositionRegion("tool", (0, 0, 0), [Volume(komo.Sphere(1e-3), end)], None)]
    base = RegionRequest(LEFT, tasks=[each.task((0, 1)) for each in path_regions], speed=FrameSpeed("tool", 0.3))
    request = free_requests(base, RegionGoals(world, LEFT, [goal], []))[0]
    path, problems = saved(tmp_path, planner, request)
    stated, (_, regions, orientation, following, *_) = problems.request(0), path.read_text().splitlines()
    assert "goal constraints" in regions and "orientation of tool" in orientation and following == "version: 1"
    assert contents(stated.goal) == contents(dataclasses.replace(request.goal, tool_speed=0.3))
    states, marked = np.random.default_rng(0).normal(size=(20, 7)), planner.world(stated.scene)
    rows = [task.precision * (task.map.evaluate(marked, states)[0] - task.target) for task in stated.tasks]
    asked = [task.map.evaluate(world, states)[0] - task.target for task in request.tasks[:2]]
    assert np.hstack(rows) == pytest.approx(np.hstack(asked))


def with_cloud(seed, points=2000):
    cloud = komo.PointCloud(np.random.default_rng(seed).normal(size=(points, 3)))
    return komo.Request(LEFT, komo.JointGoal(RIGHT), scene=komo.Scene([komo.Obstacle("cloud", cloud)]))


def sizes_in(folder):
    return {path: path.stat().st_size for path in folder.rglob("*") if path.is_file()}


def test_the_oldest_go_first_with_the_files_that_only_they_use(planner, tmp_path):
    paths, bound = [], 180_000  # the robot and three clouds
    for seed in (0, 1, 0, 2, 3, 4):
        paths.append(FailureLog(tmp_path, bound, DEMO).save(planner, with_cloud(seed), FAILED))  # as after a restart
        assert sum(sizes_in(tmp_path).values()) <= bound
        if len(paths) == 5:
            assert [path.exists() for path in paths] == [False, False, True, True, True]
    assert sorted(tmp_path.glob("*.yaml")) == paths[3:] and len(list(tmp_path.rglob("*.ply"))) == 3
    assert all(komo.load_problems(path).request(0) for path in paths[3:])
    before = sizes_in(tmp_path)
    with pytest.raises(komo.InvalidInput, match=r"not saved: .* takes 2\d\d,\d+ bytes, .* may hold 180,000"):
        FailureLog(tmp_path, bound, DEMO).save(planner, with_cloud(0, 10_000), FAILED)
    assert sizes_in(tmp_path) == before


def test_what_the_log_did_not_write_stays(planner, tmp_path):
    log = FailureLog(tmp_path, 80_000, DEMO)  # the robot and one cloud
    edited = log.save(planner, with_cloud(0), FAILED)
    edited.write_text(edited.read_text() + "# mine now\n")
    renamed = log.save(planner, with_cloud(1), FAILED).rename(tmp_path / "keep.yaml")
    names = ["notes.txt", f"000000-NO_SOLUTION-{'0' * 16}.yaml", f"shared/{'0' * 16}.ply", "shared/part.ply"]
    for name in names:
        (tmp_path / name).write_text("mine")
    (tmp_path / "folder.yaml").mkdir()
    before = sizes_in(tmp_path)
    first, second = (log.save(planner, with_cloud(seed), FAILED) for seed in (2, 3))
    assert not first.exists() and second.exists() and before.items() <= sizes_in(tmp_path).items()
    assert all(komo.load_problems(path).request(0) for path in (edited, renamed))
    next(tmp_path.rglob("*.srdf")).write_text("<robot/>")
    with pytest.raises(komo.InvalidInput, match=r"\.srdf, which was edited"):
        log.save(planner, with_cloud(4), FAILED)


def test_a_write_that_fails_leaves_no_part_of_a_file(planner, tmp_path, monkeypatch):
    log = FailureLog(tmp_path, 10**6, DEMO)
    log.save(planner, with_cloud(0), FAILED)
    before = sizes_in(tmp_path)

    def full(_):
        raise OSError(28, os.strerror(28))

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(komo.InvalidInput, match=r"cannot save failed requests in .*: No space left"):
        log.save(planner, with_cloud(0), FAILED)
    assert sizes_in(tmp_path) == before
    with pytest.raises(komo.InvalidInput, match="cannot save failed requests"):
        FailureLog(next(iter(before)), 10**6, DEMO)


def test_logs_may_share_a_folder(planner, tmp_path):
    logs = [FailureLog(tmp_path, 180_000, DEMO) for _ in range(2)]
    with ThreadPoolExecutor(4) as pool:
        paths = list(pool.map(lambda seed: logs[seed % 2].save(planner, with_cloud(seed), FAILED), range(24)))
    assert sorted(int(path.name[:6]) for path in paths) == list(range(1, 25))
    assert len([komo.load_problems(path).request(0) for path in tmp_path.glob("*.yaml")]) == 3
