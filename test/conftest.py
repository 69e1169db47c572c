import pytest

import komo_ros as komo


def pytest_addoption(parser):
    parser.addoption("--all-robots", action="store_true", help="test every robot of example-robot-data, not a sample")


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
