"""The notice about compiling is given just when something is compiled."""

import os
import subprocess
import sys

SLOW_START = """
import time
import numpy as np
from komo_ros.optim.banded import multiply
from komo_ros.planning import warm_up

def exercise(planner):
    time.sleep({seconds})
    multiply(np.ones((1, 1)), np.ones(1), np.ones(1))

warm_up.first_half, warm_up.second_half, warm_up._HELPER = exercise, lambda planner: None, ""
warm_up._compile_kernels(lambda robot: None)
"""


def test_a_slow_start_from_the_cache_says_nothing_of_compiling(tmp_path):
    def log(seconds):
        command, variables = (
            [sys.executable, "-c", SLOW_START.format(seconds=seconds)],
            {"NUMBA_CACHE_DIR": str(tmp_path)},
        )
        return subprocess.run(command, env=os.environ | variables, capture_output=True, text=True, check=True).stderr

    assert log(0).count("compiling kernels") == 1
    assert "compiling" not in log(4.5)
