import pytest

from support import needs

needs("rclpy")

from komo_ros.files.demo import DEMO_ROBOT  # noqa: E402

from support.rig import PATIENT, Rig  # noqa: E402
from support.ros_harness import Domain  # noqa: E402


@pytest.fixture
def domain():
    with Domain() as domain:
        yield domain


@pytest.fixture(scope="module")
def _rig(request):
    with Domain() as domain:
        yield Rig(domain, DEMO_ROBOT | PATIENT | getattr(request.module, "PARAMETERS", {}))


@pytest.fixture
def rig(_rig):
    """One planner for a module's tests. Each finds the scene empty, and leaves the node alive and quiet."""
    yield _rig
    _rig.reset()
