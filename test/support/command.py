"""Running commands, and problems for them."""

import contextlib
import json
import os
import signal
import subprocess
import sys

from support import LEFT

KOMO = [sys.executable, "-m", "komo_ros.cli"]


def run(*command, status=0, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=900, **options)
    assert done.returncode == status and "Traceback" not in done.stderr, done.stdout + done.stderr
    return done


def komo(*flags, **options):
    return run(*KOMO, *flags, **options)


class Group(subprocess.Popen):
    def interrupt(self):
        """Signal the process and its children, as Ctrl-C does."""
        os.killpg(self.pid, signal.SIGINT)


@contextlib.contextmanager
def started(command):
    with Group(
        list(map(str, command)), stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, start_new_session=True
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def lines_of(path):
    return list(map(json.loads, path.read_text().splitlines()))


def reach(name, **changes):
    """Return a problem for the demo arm. A number as its name also moves its goal."""
    goal = {"frame": "tool", "position": [0.3, 0.45, 0.3 + 1e-3 * name if isinstance(name, int) else 0.3]}
    wall = {"name": "wall", "shape": "box", "dimensions": [0.3, 0.04, 0.45], "position": [0.55, 0, 0.225]}
    return {"id": name, "start": LEFT.tolist(), "goal": goal, "obstacles": [wall], **changes}
