"""Write the sample parameter file, and the tables of docs/parameters.md, from the parameters' declarations."""

import json
from pathlib import Path

from komo_ros.planning.base.parameters import DECLARATIONS, Declaration
from komo_ros.ros.base.declarations import CHANGEABLE, FAKE_TROUBLES, FIXED

ROOT = Path(__file__).parents[1]
GROUPS = {"Planning": DECLARATIONS, "Node, read at the start": FIXED, "Node, changeable": CHANGEABLE}
NOTE = "The rest is written by tools/write_reference.py."


def allowed(declaration: Declaration) -> str:
    """Return a parameter's range or choices."""
    if isinstance(declaration.default, bool):
        return "True, False"
    if isinstance(declaration.default, str):
        return ", ".join(declaration.allowed)
    return " to ".join(f"{end:,}" if isinstance(end, int) else f"{end:g}" for end in declaration.allowed)


def sample_file() -> str:
    """Return config/planner.yaml. Defaults are commented out, since a value that is set overrides a preset."""
    lines = ["# Copy this file, set what you need, and pass it as params_file.", "/**/komo_planner:"]
    lines += ["  ros__parameters:", f"    deadline: {DECLARATIONS['deadline'].default}"]
    for title, declarations in GROUPS.items():
        lines += ["", f"    ## {title}"]
        for name, declaration in declarations.items():
            if name != "deadline":
                lines += ["", f"    # {declaration.description}", f"    # {name}: {json.dumps(declaration.default)}"]
    return "\n".join(lines) + "\n"


def reference(page: str) -> str:
    """Return docs/parameters.md with its tables written anew."""
    lines = [f"{page.partition(f'<!-- {NOTE}')[0]}<!-- {NOTE} -->"]
    for title, declarations in (GROUPS | {"Fake hardware": FAKE_TROUBLES}).items():
        lines += ["", f"## {title}", "", "| name | default | allowed | meaning |", "| --- | --- | --- | --- |"]
        lines += [f"| `{name}` | {d.default} | {allowed(d)} | {d.description} |" for name, d in declarations.items()]
    return "\n".join(lines) + "\n"


def files() -> dict[Path, str]:
    """Return what each file should hold."""
    page = ROOT / "docs/parameters.md"
    return {ROOT / "config/planner.yaml": sample_file(), page: reference(page.read_text())}


if __name__ == "__main__":
    for path, text in files().items():
        path.write_text(text)
