"""Rules of the design that `lint-imports` cannot see."""

import ast
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest

import komo_ros as komo
from komo_ros.approx import data as approx_data
from komo_ros.collision import world
from komo_ros.collision.model import CollisionModel
from komo_ros.validation import validator

from support import LEFT, RIGHT, WALL

PACKAGE = Path(komo.__file__).parent
MODEL_ARRAYS = [name for name in CollisionModel._fields if name != "joint_count"]


@pytest.fixture(scope="module")
def nodes():
    """Every syntax node of the package, with its file."""
    trees = {path.relative_to(PACKAGE).as_posix(): ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")}
    return [(file, node) for file, tree in trees.items() for node in ast.walk(tree)]


def test_no_class_name_is_defined_twice(nodes):
    files = defaultdict(list)
    for file, node in nodes:
        if isinstance(node, ast.ClassDef):
            files[node.name.lstrip("_")].append(file)
    assert "Planner" in files
    assert {name: where for name, where in files.items() if len(where) > 1} == {}


def is_valid_class(node):
    return getattr(node, "id", getattr(node, "attr", None)) == "Valid"


def makes_valid(node):
    """Return whether a node calls the class, derives from it or gives it another name."""
    if isinstance(node, ast.ClassDef):
        return any(map(is_valid_class, node.bases))
    if isinstance(node, ast.alias):
        return node.name == "Valid" and node.asname is not None
    if isinstance(node, ast.Assign):
        return is_valid_class(node.value)
    return isinstance(node, ast.Call) and is_valid_class(node.func)


def test_only_the_validator_makes_a_valid_result(nodes):
    assert [file for file, node in nodes if makes_valid(node)] == ["validation/validator.py"]


def spy(monkeypatch, module, name, note):
    """Call `note` with the first argument and the result of each call of a module's function."""
    original = getattr(module, name)

    def call(first, *rest):
        note(first, result := original(first, *rest))
        return result

    monkeypatch.setattr(module, name, call)


@pytest.fixture(params=[0.0, 0.01], ids=["plain", "padded"])
def plan(request, planner):
    """A function that carries a part over a wall, which takes the search and the optimizer."""
    part = komo.Obstacle("part", komo.Box((0.02, 0.02, 0.02)), komo.Pose((0, 0, 0.05)), link="tool")
    parameters = {"required_clearance": request.param}
    asked = komo.Request(LEFT, komo.JointGoal(RIGHT), scene=komo.Scene([WALL, part]), parameters=parameters)

    def run():
        result = planner.plan(asked)
        assert result.success, result.message

    return run


def test_a_plan_leaves_the_collision_model_as_it_was(plan, monkeypatch):
    seen = []

    def note(_, model):
        seen.extend((name, getattr(model, name), getattr(model, name).tobytes()) for name in MODEL_ARRAYS)

    for maker in ("make_model", "padded_by_rules"):
        spy(monkeypatch, world, maker, note)
    plan()
    assert seen
    assert [name for name, array, _ in seen if array.flags.writeable] == []
    assert [name for name, array, before in seen if array.tobytes() != before] == []


def test_the_validator_shares_no_scratch_data_with_the_search_or_the_optimizer(plan, monkeypatch):
    searched, of_worlds, validated = [], [], []
    spy(monkeypatch, approx_data, "make_data", lambda _, data: searched.append(data))
    spy(monkeypatch, validator, "check_continuous", lambda data, _: validated.append(data))
    spy(monkeypatch, world.contacts, "next_fixed_contact", lambda data, _: of_worlds.append(data))
    plan()
    assert validated and of_worlds and any(data.work[0] for data in searched)
    scratch = [name for name in validated[0]._fields if name not in MODEL_ARRAYS]
    shared = {
        name
        for own in validated
        for other in searched + of_worlds
        for name in scratch
        if np.shares_memory(getattr(own, name), getattr(other, name))
    }
    assert not shared
