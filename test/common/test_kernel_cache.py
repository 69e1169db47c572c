"""A cache serves only the processor that made it, and serves that even if it cannot be written."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

USE = """
import os, sys
import numpy as np
from komo_ros.common import kernel_cache
if sys.argv[1] == "guest":
    os.seteuid(os.geteuid() or 65534)  # no permission binds root
    kernel_cache.cache_home()
    os.seteuid(os.getuid())
from komo_ros.optim.banded import multiply
multiply(np.full((1, 1), 2.0), np.full(1, 3.0), product := np.zeros(1))
assert product[0] == 6
"""


def compiles(folder, user="owner", **variables):
    variables |= {"NUMBA_CACHE_DIR": str(folder)}
    done = subprocess.run([sys.executable, "-c", USE, user], env=os.environ | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return "compiling kernels" in done.stderr


def test_another_processor_compiles_for_itself_and_leaves_the_first_one_s_code_alone(tmp_path):
    assert compiles(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.nb?")}
    assert compiles(tmp_path, NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES="")
    assert before and all(path.read_bytes() == content for path, content in before.items())


def test_a_cache_that_cannot_be_written_is_still_read():
    with tempfile.TemporaryDirectory() as folder:
        assert compiles(folder)
        for path in (Path(folder), *Path(folder).rglob("*")):
            path.chmod(0o555)
        assert not compiles(folder, "guest")
