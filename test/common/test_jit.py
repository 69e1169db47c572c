"""The notice about compiling is given just when something is compiled, and loading a kernel needs no compiler."""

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


CALLEE = """
import numpy as np
from komo_ros.jit.decorators import kernel

@kernel
def ramp(count):
    return np.arange(count) * 2.0

@kernel
def last(count):
    return ramp(count)[-1]
"""


def test_a_kernel_from_the_cache_needs_no_compiler_and_a_new_kernel_may_still_copy_it(tmp_path):
    (tmp_path / "ramps.py").write_text(CALLEE)

    def printed(expression):
        code = f"import sys, ramps; print({expression}, 'numba.cpython.printimpl' in sys.modules)"
        variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        return subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=variables, text=True).split()

    assert printed("ramps.ramp(3)[-1]") == ["4.0", "True"]
    assert printed("ramps.last(4), sum(ramps.ramp.stats.cache_hits.values())") == ["6.0", "1", "True"]
    assert printed("ramps.last(5)") == ["8.0", "False"]
