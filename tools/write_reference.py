"""Write the API reference from the docstrings, and the parameter tables and sample file from their declarations."""

import ast
import inspect
import json
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import komo_ros as komo
from komo_ros.planning.base.parameters import DECLARATIONS, Declaration
from komo_ros.ros.base.declarations import CHANGEABLE, FAKE_TROUBLES, FIXED

ROOT = Path(__file__).parents[1]
GROUPS = {"Planning": DECLARATIONS, "Node, read at the start": FIXED, "Node, changeable": CHANGEABLE}
NOTE = "The rest is written by tools/write_reference.py."
API_OPENING = """# Python API

<!-- This page is written by tools/write_reference.py. Edit the docstrings instead. -->

Start with [Planner](#planner), [Request](#request) and [Result](#result), or with the examples in
[Move to a goal](goals.md). Units are metres, radians and seconds. In the shapes of arrays, S counts
configurations, n joints, and d the dimensions of a task map.
"""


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


def parameter_page(page: str) -> str:
    """Return docs/parameters.md with its tables written anew."""
    lines = [f"{page.partition(f'<!-- {NOTE}')[0]}<!-- {NOTE} -->"]
    for title, declarations in (GROUPS | {"Fake hardware": FAKE_TROUBLES}).items():
        lines += ["", f"## {title}", "", "| name | default | allowed | meaning |", "| --- | --- | --- | --- |"]
        lines += [f"| `{name}` | {d.default} | {allowed(d)} | {d.description} |" for name, d in declarations.items()]
    return "\n".join(lines) + "\n"


def signature(function: ast.FunctionDef, name: str) -> str:
    """Return a function's arguments as its source has them, without `self`."""
    arguments = ast.unparse(function.args).removeprefix("self").removeprefix("cls").removeprefix(", ")
    returns = "" if function.name == "__init__" else f" -> {ast.unparse(function.returns)}"
    return textwrap.fill(f"{name}({arguments}){returns}", 116, subsequent_indent="    ")


def described(code: list[str], docstring: str | None) -> Iterator[str]:
    """Yield the paragraphs of one entry."""
    if code:
        yield "\n".join(["```py", *code, "```"])
    if docstring:
        yield docstring


def class_entry(name: str, kind: type) -> Iterator[str]:
    """Yield a class's constructor or fields, with their comments, and then its methods."""
    code, methods = [], []
    for owner in [each for each in reversed(kind.__mro__) if each is kind or each.__name__.startswith("_")]:
        source = inspect.getsource(owner)
        for node in ast.parse(source).body[0].body:
            if isinstance(node, ast.FunctionDef):
                if node.name == "__init__":
                    code = [signature(node, name)]
                elif owner is kind and not node.name.startswith("_") and ast.get_docstring(node):
                    methods.append(node)
            elif isinstance(node, ast.AnnAssign | ast.Assign) and kind is not komo.Parameters:
                text = textwrap.dedent("\n".join(source.split("\n")[node.lineno - 1 : node.end_lineno]))
                if text.startswith("_: KW_ONLY"):
                    code.append("# by keyword only:")
                elif not text.startswith("_"):
                    code.append(text)
    yield from described(code, inspect.getdoc(kind))
    if kind is komo.Parameters:
        yield "It has a field for each [planning parameter](parameters.md#planning)."
    for node in methods:
        is_property = any("property" in ast.unparse(decorator) for decorator in node.decorator_list)
        title = f"{name}.{node.name}"
        line = f"{title}: {ast.unparse(node.returns)}" if is_property else signature(node, title)
        yield from described([line], ast.get_docstring(node))


def entry(name: str, value: Any) -> Iterator[str]:
    """Yield the paragraphs about one public name."""
    if inspect.isclass(value):
        yield from class_entry(name, value)
    elif inspect.isfunction(value):
        yield from described([signature(ast.parse(inspect.getsource(value)).body[0], name)], inspect.getdoc(value))
    else:
        yield f"The path of the problem file [{value.name}](../komo_ros/data/{value.name})."


def api_page() -> str:
    """Return docs/api.md, with an entry for each name that stays stable."""
    parts = [API_OPENING.strip()]
    for module in (komo, komo.maps, komo.special_cases, komo.optim):
        names = [name for name in module.__all__ if not inspect.ismodule(getattr(module, name))]
        parts += [f"## {module.__name__}", textwrap.fill(", ".join(f"[{n}](#{n.lower()})" for n in names), 120)]
        for name in names:
            parts += [f"### {name}", *entry(name, getattr(module, name))]
    return "\n\n".join(parts) + "\n"


def files() -> dict[Path, str]:
    """Return what each file should hold."""
    page = ROOT / "docs/parameters.md"
    return {
        ROOT / "config/planner.yaml": sample_file(),
        page: parameter_page(page.read_text()),
        ROOT / "docs/api.md": api_page(),
    }


if __name__ == "__main__":
    for path, text in files().items():
        path.write_text(text)
