"""The tests' harness of real nodes, for the node's benchmarks."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "test"))

from support import cells, load, rig, servo_client
from support.ros_harness import Client, Domain, Running, joint_state, until, wait

__all__ = ["Client", "Domain", "Running", "cells", "joint_state", "load", "rig", "servo_client", "until", "wait"]
