"""Seconds from a fresh clone of a commit to the end of `./run demo`, with no kernels cached. pip may use its cache.

Start it with the system's Python, and not through `./run`, whose environment the clone would inherit.
"""

import argparse
import os
import resource
import subprocess
import tempfile
import time
from pathlib import Path

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default="HEAD")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="work in this new folder, and leave it there")
    flags, root = parser.parse_args(), Path(__file__).parents[1]
    if "KOMO_RUN_ROS" in os.environ:
        parser.error("start this with python3, and not through ./run")
    commit = subprocess.check_output(["git", "rev-parse", flags.commit], cwd=root, text=True).strip()
    with tempfile.TemporaryDirectory() as scratch:
        folder = (flags.keep or Path(scratch)).absolute()
        subprocess.run(["git", "clone", "--quiet", "--no-checkout", root, clone := folder / "clone"], check=True)
        subprocess.run(["git", "checkout", "--quiet", commit], cwd=clone, check=True)
        began, variables = time.perf_counter(), os.environ | {"NUMBA_CACHE_DIR": str(folder / "kernels")}
        output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        with subprocess.Popen(["./run", "demo"], cwd=clone, env=variables, **output) as demo:
            for line in demo.stdout:
                print(f"{time.perf_counter() - began:6.1f} s  {line}", end="", flush=True)
        seconds, used = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN)
    if demo.returncode:
        raise SystemExit("the demo failed")
    print(f"the demo ended after {seconds:.0f} s, and used {used.ru_utime + used.ru_stime:.0f} s of processor time")
