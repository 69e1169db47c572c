import unittest

import pytest

import komo_ros as komo


def pytest_addoption(parser):
    parser.addoption("--all-robots", action="store_true", help="test every robot of example-robot-data, not a sample")


@pytest.hookimpl(hookwrapper=True)
def pytest_pycollect_makemodule(module_path, parent):
    """Let a module that skips itself skip nothing else.

    launch_testing's plugin imports each module while pytest lists a folder, so the skip would drop that whole folder.
    """
    outcome = yield
    if outcome.excinfo and issubclass(outcome.excinfo[0], (pytest.skip.Exception, unittest.SkipTest)):
        outcome.force_result(pytest.Module.from_parent(parent, path=module_path))


@pytest.fixture(scope="session")
def demo():
    return komo.load_problems(komo.DEMO_FILE)


@pytest.fixture(scope="session")
def planner(demo):
    # A long deadline keeps a slow machine from changing any outcome.
    return komo.Planner(demo.robot, demo.group, {"deadline": 120})


@pytest.fixture(scope="session")
def shelf(demo):
    return demo.request(0)
