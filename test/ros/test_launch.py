"""The real launch file, for `colcon test`. test_execution.py runs the same scenarios on plainly started nodes."""

import runpy
import unittest

import pytest
from rcl_interfaces.srv import GetParameters

from support import ROOT, scenarios
from support.ros_harness import Domain, until

launch_testing = pytest.importorskip("launch_testing", reason="launch_testing is not installed")

from ament_index_python.packages import PackageNotFoundError, get_package_prefix  # noqa: E402
from launch import LaunchContext, LaunchDescription  # noqa: E402
from launch.actions import IncludeLaunchDescription, SetEnvironmentVariable  # noqa: E402
from launch.launch_description_sources import PythonLaunchDescriptionSource  # noqa: E402
from launch_testing import actions, asserts  # noqa: E402


@pytest.mark.launch_test
@launch_testing.parametrize(
    "arguments",
    [
        {},
        {
            "namespace": "cell",
            "fake_hardware": "true",
            "controller_topic": "/arm/joint_trajectory",
            "occupancy_map": "true",
        },
    ],
)
def generate_test_description(arguments):
    domain, source = Domain(), PythonLaunchDescriptionSource(str(ROOT / "launch/planner.launch.py"))
    environment = [SetEnvironmentVariable(*pair) for pair in domain.environment.items()]
    included = IncludeLaunchDescription(source, launch_arguments=arguments.items())
    return LaunchDescription([*environment, included, actions.ReadyToTest()]), {"domain": domain}


class WhileRunning(unittest.TestCase):
    def test_the_scenarios(self, domain, arguments):
        with domain:
            client = domain.client(arguments.get("namespace", "")).await_planner()
            scenarios.await_robot(client)
            topic = arguments.get("controller_topic", "komo_planner/joint_trajectory")
            until(lambda: client.node.count_publishers(topic) == 2)  # the control process, and the planner's hold
            clears = "occupancy_map" in arguments
            until(
                lambda: (
                    any(name.endswith("clear_octomap") for name, _ in client.node.get_service_names_and_types())
                    == clears
                )
            )
            asked = client.ask(GetParameters, "komo_planner/get_parameters", names=["rviz_execute"])
            assert asked.values[0].bool_value  # since the hardware is fake
            for scenario in scenarios.ALL:
                scenario(client)


class WithoutRViz(unittest.TestCase):
    def test_asking_for_it_starts_no_node(self):
        file, context = runpy.run_path(str(ROOT / "launch/planner.launch.py")), LaunchContext()
        context.launch_configurations["rviz"] = "true"
        for declaration in file["generate_launch_description"]().get_launch_arguments():
            declaration.execute(context)
        with pytest.MonkeyPatch.context() as patch, pytest.raises(PackageNotFoundError, match="rviz2"):
            patch.setenv("AMENT_PREFIX_PATH", get_package_prefix("komo_ros"))
            file["nodes"](context)


@launch_testing.post_shutdown_test()
class AfterShutdown(unittest.TestCase):
    def test_the_nodes_ended_with_status_zero(self, proc_info):
        asserts.assertExitCodes(proc_info, process="komo_planner")
        asserts.assertExitCodes(proc_info, process="komo_fake_hardware")
