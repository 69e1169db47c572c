"""The flags of `komo`. Its exit status is 0 if all is solved, 1 if some is not, and 2 if the input is unusable."""

import argparse
import gc
import importlib
import logging
import multiprocessing
import os
import signal
import sys
import threading
from pathlib import Path

from komo_ros.common.errors import KomoError

_INTERRUPTED = 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="komo", description="Plan robot motions with KOMO.")
    commands = parser.add_subparsers(dest="command", required=True)

    plan = commands.add_parser("plan", help="solve the problems of a YAML or JSON file")
    plan.add_argument("file", type=Path)
    plan.add_argument(
        "--out", type=Path, metavar="RESULTS.jsonl", help="one line for each problem; standard output by default"
    )
    plan.add_argument("--resume", action="store_true", help="keep the results in --out, and solve only the rest")
    plan.add_argument(
        "--only", action="append", default=[], metavar="ID", help="solve only this problem; may be repeated"
    )
    plan.add_argument("--config", type=Path, metavar="FILE", help="planning parameters, as a mapping")
    plan.add_argument(
        "--set", action="append", default=[], metavar="NAME=VALUE", help="a parameter, above all other sources"
    )
    where = plan.add_mutually_exclusive_group()
    where.add_argument("--jobs", type=int, default=1, metavar="N", help="plan in N processes")
    where.add_argument("--scheduler", metavar="ADDRESS", help="plan on this Dask cluster")

    demo = commands.add_parser("demo", help="plan the demo arm's reach into a shelf")
    for command in (plan, demo):
        command.add_argument(
            "--plot", type=Path, metavar="FILE", help="draw the result; later ones get their id added to the name"
        )
        command.add_argument("--view", action="store_true", help="show the results in a browser, until Ctrl-C")

    reach = commands.add_parser(
        "reach", help="say which poses of a problem file are reached, and where to mount the arm"
    )
    reach.add_argument("file", type=Path)
    for name, what in {"x": "x, in metres", "y": "y", "z": "height", "yaw": "turn about z, in radians"}.items():
        span = "FIRST", "LAST", "STEP"
        reach.add_argument(f"--{name}", type=float, nargs=3, metavar=span, help=f"values to try for the base's {what}")
    reach.add_argument("--only", action="append", default=[], metavar="ID", help="only this problem; may be repeated")
    reach.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help="a parameter")
    reach.add_argument("--out", type=Path, metavar="REPORT.json", help="standard output by default")
    reach.add_argument("--plot", type=Path, metavar="FILE", help="draw the cell, the poses and the base positions")

    check = commands.add_parser("check", help="describe a robot, and what looks wrong with it")
    check.add_argument("robot", type=Path, help="a URDF, a xacro file, a problem file or a MoveIt config package")
    check.add_argument("--moveit-config", metavar="PACKAGE", help="take all but the URDF from this package or folder")
    check.add_argument("--moveit-robot", default="", metavar="NAME", help="which robot, if the package holds several")
    check.add_argument("--srdf", type=Path)
    check.add_argument("--joint-limits", type=Path)
    check.add_argument("--group")
    check.add_argument("--xacro-arg", action="append", default=[], metavar="NAME:=VALUE")
    check.add_argument("--frame", help="the link that holds the load; by default the last of each planned chain")
    check.add_argument(
        "--gravity-direction", type=float, nargs=3, metavar=("X", "Y", "Z"), help="in the root link; by default 0 0 -1"
    )
    commands.add_parser("compile", help="compile the kernels now, as when building an image, and say where they are")
    return parser


def _interrupt(*_: object) -> None:
    """End at once. Results are written whole as they come, and an exception could be lost inside a library."""
    os.write(sys.stderr.fileno(), b"\nkomo: interrupted; any results so far are kept, for komo plan --resume\n")
    for worker in multiprocessing.active_children():
        worker.kill()
    os._exit(_INTERRUPTED)


def end_with_parent() -> None:
    """A parent that is killed cannot end its workers, so each watches for that. Here, it costs them no import."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def main() -> int:
    """Run one command."""
    flags = _parser().parse_args()
    logging.basicConfig(format="komo: %(message)s")
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _interrupt)
    gc.disable()  # starting up makes many objects that last, and walking them costs a tenth of it
    try:
        module = importlib.import_module(f"komo_ros.cli.{'plan' if flags.command == 'demo' else flags.command}")
        gc.freeze()
        gc.set_threshold(50_000)
        gc.enable()
        return int(getattr(module, f"run_{flags.command}")(flags))
    except BrokenPipeError:
        os._exit(1)
    except (KomoError, OSError) as error:
        print(f"komo: {error}", file=sys.stderr)
        return 2
