"""YAML and JSON as people save them, and files of released formats."""

import json
import os

import pytest

import komo_ros as komo
from komo_ros.common import sizes
from komo_ros.common.text import read_document
from komo_ros.files.problems import load_config
from komo_ros.files.results import finished_results

from support import ROOT, problem_file

YAML = "obstacles:\n  - {name: né, shape: sphere, dimensions: [1e-3], position: [010, 0, -.5]}\n"
JSON = '{\n\t"obstacles": [\n\t\t{"name": "né", "shape": "sphere", "dimensions": [1E-3], "position": [10, 0, -0.5]}]}'
VERSION_1 = ROOT / "test/formats/1"


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize(("name", "text"), [("a.yaml", YAML), ("a.json", JSON), ("json.yaml", JSON)])
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, name, text, encoding, line_end):
    (tmp_path / name).write_bytes(text.replace("\n", line_end).encode(encoding))
    (obstacle,) = komo.load_scene(tmp_path / name).obstacles
    assert (obstacle.name, obstacle.shape.radius, obstacle.pose) == ("né", 0.001, komo.Pose((10, 0, -0.5)))


def laughs():
    return "a0: &a0 [x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(60))


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.yaml", b"a:\n    b: 1\n\tc: 2\n", "line 3: tabs and spaces"),
        ("a.yaml", b"obstacles: [1]\nobstacles: []\n", "line 2: 'obstacles' is given twice"),
        ("a.json", b'{"obstacles": [1], "obstacles": []}', "'obstacles' is given twice"),
        ("a.json", b'{"a": 1,\n"b": [1,]}', "line 2"),
        ("a.yaml", b"a: 1\nb: caf\xe9\n", "line 2: the encoding is unknown"),
        ("a.yaml", b"a: 1\n---\nb: 2\n", "line 2"),
        ("a.yaml", b"a: !!python/object/apply:os.getpid []", "line 1"),
        ("a.yaml", b"a: &a [*a]", "refers to itself"),
        ("a.yaml", laughs().encode(), "aliases are expanded"),
        ("a.yaml", b"[" * 100_000, "nesting"),
        ("a.json", b"[" * 100_000, "nesting"),
    ],
    ids=range(11),
)
def test_a_file_that_cannot_be_read_says_where_or_why(tmp_path, name, content, words):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(komo.InvalidInput, match=words):
        read_document(tmp_path / name)


def test_a_huge_file_or_a_pipe_is_refused_unread(tmp_path):
    with (tmp_path / "huge.yaml").open("wb") as huge:
        huge.truncate(sizes.FILE_BYTES + 1)
    os.mkfifo(tmp_path / "pipe.yaml")
    for name, words in (("huge.yaml", "too many bytes"), ("pipe.yaml", "is not a file")):
        with pytest.raises(komo.InvalidInput, match=words):
            komo.load_scene(tmp_path / name)


def test_two_problems_of_one_id_are_refused(tmp_path):
    with pytest.raises(komo.InvalidInput, match="two problems have the id 'a'"):
        komo.load_problems(problem_file(tmp_path, {"id": "a"}, {"id": "a"}))


@pytest.mark.parametrize("load", [komo.load_scene, load_config, komo.load_problems])
def test_a_later_format_is_refused(tmp_path, load):
    more = {"robot": {}, "problems": []} if load is komo.load_problems else {}
    (tmp_path / "a.json").write_text(json.dumps({"version": 2, **more}))
    with pytest.raises(komo.InvalidInput, match="format version 2"):
        load(tmp_path / "a.json")
    (tmp_path / "a.json").write_text(json.dumps({"version": "1", **more}))
    with pytest.raises(komo.InvalidInput, match=r"format version must be a whole number .* not '1'"):
        load(tmp_path / "a.json")


@pytest.mark.parametrize(("shape", "words"), [("shape: Cloud,", "did you mean 'cloud'"), ("", "lacks 'shape'")])
def test_a_wrong_shape_is_blamed_before_its_keys(tmp_path, shape, words):
    (tmp_path / "a.yaml").write_text(f"obstacles: [{{{shape} cloud: a.ply}}]")
    with pytest.raises(komo.InvalidInput, match=words):
        komo.load_scene(tmp_path / "a.yaml")


def test_a_no_break_space_within_a_name_is_kept(tmp_path):
    (tmp_path / "a.yaml").write_bytes("a:~[b~c,~'d,~e']".replace("~", "\u00a0").encode())
    assert read_document(tmp_path / "a.yaml") == {"a": ["b\u00a0c", "d,\u00a0e"]}


def test_a_stored_result_with_warnings_is_resumed(tmp_path):
    (copy := tmp_path / "results.jsonl").write_bytes((ROOT / "test/formats/1-warnings/results.jsonl").read_bytes())
    assert finished_results(copy) == {"ninety": True}
    assert "looks like degrees" in json.loads(copy.read_text())["warnings"][0]


def test_a_broken_mesh_is_called_so(tmp_path):
    (tmp_path / "a.ply").write_text("ply\nformat ascii 1.0\nelement\n")
    with pytest.raises(komo.InvalidInput, match=r"a\.ply: it is not valid PLY"):
        komo.load_mesh(tmp_path / "a.ply")


def test_files_of_format_1_open_whole(tmp_path):
    """These files stand for what users have stored, so they are never edited."""
    problems = komo.load_problems(VERSION_1 / "problems.yaml")
    planner = komo.Planner(problems.robot, problems.group, {**problems.parameters, "deadline": 120})
    joints, pose, named, tasks = requests = [problems.request(index) for index in range(4)]
    assert [planner.plan(request).success for request in requests] == [True] * 4
    assert (joints.start_velocity, joints.parameters, named.goal.name) == ({"x": 0.1}, {"seed": 3}, "home")
    assert (pose.goal.relative_to, pose.goal.align_axes, pose.goal.straight_line) == ("spot", 4, True)
    assert [(task.name, task.order, task.tolerance) for task in tasks.tasks] == [
        ("arrive", 0, 0.002),
        ("joint_state", 2, None),
    ]

    scene = komo.load_scene(VERSION_1 / "scene.yaml")
    assert [type(o.shape).__name__ for o in scene.obstacles] == ["Box", "Sphere", "Cylinder", "Capsule", "Mesh"]
    assert (scene.obstacles[1].link, scene.markers[0].parent, scene.allowed) == ("body", "table", (("table", "body"),))
    assert scene.obstacles[4].shape.vertices.max() == 0.5

    (copy := tmp_path / "results.jsonl").write_bytes((VERSION_1 / "results.jsonl").read_bytes())
    assert finished_results(copy) == {"joints": True}
    stored = json.loads(copy.read_text())
    assert planner.validate(komo.Trajectory(**stored["trajectory"]), joints.scene).success
    assert load_config(VERSION_1 / "config.json").values().items() >= stored["parameters"].items()
