"""`komo demo`: plan the demo arm's reach into a shelf, without ROS."""

import argparse

from komo_ros.cli.plan import ResultViewer, summary
from komo_ros.files.demo import DEMO_FILE
from komo_ros.files.problems import load_problems
from komo_ros.planning.planner import Planner


def run(flags: argparse.Namespace) -> int:
    """Plan, and print the outcome and the cost report."""
    viewer, problems = ResultViewer(flags.plot, flags.view), load_problems(DEMO_FILE)
    planner, request = Planner(problems.robot, problems.group), problems.request(0)
    result = planner.plan(request)
    print(f"{summary(result)}\n\n{result.report}", flush=True)
    viewer.add(str(problems.ids[0]), planner, request, result)
    viewer.show()
    return int(not result.success)
