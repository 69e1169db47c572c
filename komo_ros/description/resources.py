"""Finding the files that `package://`, `file://` and relative names refer to."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

from komo_ros.common.errors import InvalidInput


def _folders_in(variable: str) -> list[Path]:
    return [Path(entry) for entry in os.environ.get(variable, "").split(os.pathsep) if entry]


def package_folders(package: str, near: Path) -> Iterator[Path]:
    """Yield where a package may be: the ament index, ROS_PACKAGE_PATH, then the folders around `near`."""
    for prefix in _folders_in("AMENT_PREFIX_PATH"):
        if os.path.exists(prefix / "share/ament_index/resource_index/packages" / package):
            yield prefix / "share" / package
    for folder in _folders_in("ROS_PACKAGE_PATH"):
        yield folder if folder.name == package else folder / package
    around = [near, *near.parents]
    for folder in around:
        yield folder / package
    # A checkout is often named otherwise than the package that it holds.
    for folder in around:
        manifest = folder / "package.xml"
        if os.path.isfile(manifest) and f"<name>{package}</name>".encode() in manifest.read_bytes():
            yield folder


def resolve(uri: str, near: Path) -> Path:
    """Return the file that `uri` names, seen from the folder `near`. A URL is never fetched."""
    near = Path(os.path.abspath(near))
    scheme, rest = found.groups() if (found := re.match(r"(\w+)://(.*)", uri.strip())) else ("file", uri.strip())
    if scheme not in ("package", "model", "file"):
        raise InvalidInput(f"'{uri}' is a URL, and URLs are never fetched; give a path or a package:// name")
    candidates: list[Path] = []
    for name in dict.fromkeys([rest, unquote(rest), rest.replace("\\", "/")]):
        if scheme == "file":
            candidates.append(near / name)
        else:
            package, _, inside = name.lstrip("/").partition("/")
            candidates += [folder / inside.lstrip("/") for folder in package_folders(package, near)]
            candidates += [near / inside.lstrip("/"), near.parent / inside.lstrip("/")]
    for candidate in candidates:
        if os.path.isfile(candidate):
            return candidate
    raise InvalidInput(f"cannot find '{uri}'; looked for {', '.join(map(str, dict.fromkeys(candidates)))}")
