"""A wheel, outside the checkout and with no ROS."""

import os
import shutil
import sys
import zipfile
from importlib import metadata

import pytest
from packaging.requirements import Requirement

from support import ROOT
from support.command import run

NO_ROS = """
import sys

class NoRos:
    def find_spec(self, name, *_):
        if name == "rclpy" or name.endswith(("_msgs", "_interfaces")) or name.startswith("ament_"):
            raise ImportError(name)

sys.meta_path.insert(0, NoRos())
import komo_ros
from komo_ros.cli.main import main

assert str(komo_ros.DEMO_FILE).startswith(sys.path[1]), komo_ros.DEMO_FILE
sys.exit(main())
"""


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    source = shutil.copytree(
        ROOT, folder / "source", ignore=shutil.ignore_patterns(".*", "build", "install", "log", "*.egg-info")
    )
    run(sys.executable, "-c", f"from setuptools import build_meta; build_meta.build_wheel({str(folder)!r})", cwd=source)
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
        wheel.extractall(folder / "site")
    return folder / "site"


def test_the_wheel_needs_no_ros_and_writes_nothing_into_itself(installed, tmp_path):
    before = set(installed.rglob("*"))
    environment = os.environ | {
        "PYTHONPATH": str(installed),
        "PYTHONDONTWRITEBYTECODE": "1",
        "XDG_CACHE_HOME": str(tmp_path),
    }
    environment.pop("NUMBA_CACHE_DIR", None)
    assert "SUCCESS" in run(sys.executable, "-c", NO_ROS, "demo", env=environment, cwd=tmp_path).stdout
    assert set(installed.rglob("*")) == before and any(tmp_path.rglob("*.nbi"))
    assert (
        '"SUCCESS"'
        in run(
            sys.executable, "-c", NO_ROS, "plan", installed / "komo_ros/data/demo.yaml", env=environment, cwd=tmp_path
        ).stdout
    )
    (requirements,) = (path.read_text() for path in installed.glob("*.dist-info/METADATA"))
    assert "ros-jazzy" not in requirements and any(installed.rglob("planner.launch.py"))


def test_kernels_run_where_no_cache_can_be_written(installed, tmp_path):
    (tmp_path / "file").touch()
    environment = os.environ | {"PYTHONPATH": str(installed), "NUMBA_CACHE_DIR": str(tmp_path / "file/cache")}
    code = "import komo_ros as k; arm = k.Kinematics(k.load_problems(k.DEMO_FILE).robot)\n"
    code += "print(arm.frame('shoulder', [0] * 8).rotation.sum())"
    assert run(sys.executable, "-c", code, env=environment, cwd=tmp_path).stdout.split() == ["3.0"]
    assert not any(installed.rglob("*.nbi"))


def test_the_requirements_exclude_versions_that_break_or_were_not_tested(installed):
    (wheel,) = metadata.distributions(path=[str(installed)])
    allowed = {each.name: each.specifier for each in map(Requirement, wheel.requires) if not each.marker}
    assert "7.4.4" not in allowed["coverage"]  # Ubuntu 24.04's, beside which Numba cannot be imported
    for name in ("numba", "xacro"):
        assert "999" not in allowed[name] and metadata.version(name) in allowed[name]
