"""`komo demo`: the demo scene, through the library."""

import argparse

from komo_ros.cli.plan import Pictures
from komo_ros.files.problems import DEMO_FILE, load_problems
from komo_ros.planning.planner import Planner


def run(flags: argparse.Namespace) -> int:
    """Plan, and print the outcome and the cost report."""
    pictures, problems = Pictures(flags.plot, flags.view), load_problems(DEMO_FILE)
    planner, request = Planner(problems.robot, problems.group), problems.request(0)
    result = planner.plan(request)
    print(
        f"{result.status.name} in {1e3 * result.planning_time:.1f} ms: {result.message}\n\n{result.report}", flush=True
    )
    pictures.add(str(problems.ids[0]), planner, request, result)
    pictures.show()
    return int(not result.success)
