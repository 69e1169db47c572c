"""Expanding xacro, with or without ROS."""

import shlex
import threading
from collections.abc import Iterable, Mapping
from pathlib import Path

from komo_ros.common.errors import InvalidInput
from komo_ros.description.resources import package_folders

_LOCK = threading.Lock()  # xacro keeps its state in module variables


def parse_arguments(assignments: Iterable[str]) -> dict[str, str]:
    """Return the values of texts such as `arm:=left`."""
    arguments = {}
    for assignment in assignments:
        name, equals, value = assignment.partition("=")
        if not equals:
            raise InvalidInput(f"a xacro argument is given as NAME:=VALUE, not as '{assignment[:100]}'")
        arguments[name.removesuffix(":")] = value
    return arguments


def split_arguments(line: str) -> dict[str, str]:
    """Return the values of a line such as `arm:=left name:='my robot'`."""
    try:
        return parse_arguments(shlex.split(line))
    except ValueError as error:
        raise InvalidInput(f"xacro_arguments: {error}") from None


def expand_xacro(text: str, path: Path, arguments: Mapping[str, str]) -> str:
    """Return the URDF that a xacro text stands for. Includes are relative to `path`."""
    import xacro
    from xacro import substitution_args

    def find(package: str) -> str:
        folders = list(package_folders(package, path.absolute().parent))
        for folder in folders:
            if folder.is_dir():
                return str(folder)
        raise InvalidInput(f"cannot find the package '{package}'; looked for {', '.join(map(str, folders))}")

    with _LOCK:
        ament_find, substitution_args._eval_find = substitution_args._eval_find, find  # noqa: SLF001 - xacro has no other hook
        try:
            xacro.init_stacks(str(path.absolute()))
            document = xacro.parse(text.lstrip())
            xacro.process_doc(document, mappings=dict(arguments))
            return str(document.toxml())
        except Exception as error:  # expressions in the file may raise anything
            raise InvalidInput(f"xacro cannot expand {path}: {error}") from None
        finally:
            substitution_args._eval_find = ament_find  # noqa: SLF001 - xacro has no other hook
