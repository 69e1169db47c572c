"""`ros2 launch` runs the launch file in the system's Python, which has only what package.xml names."""

import ast
import sys
from xml.etree import ElementTree

from support import ROOT

ROSDEP_KEYS = {"numpy": "python3-numpy", "scipy": "python3-scipy", "yaml": "python3-yaml"}
ROSDEP_KEYS |= {"urdf_parser_py": "urdfdom_py"}


def imports(nodes):
    origins = [node for node in nodes if isinstance(node, ast.ImportFrom)]
    names = {node.module for node in origins} | {
        f"{node.module}.{alias.name}" for node in origins for alias in node.names
    }
    return names | {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}


def test_package_xml_names_all_that_the_launch_file_imports():
    names = imports(ast.parse((ROOT / "launch/planner.launch.py").read_text()).body)
    read = set()
    while own := {name for name in names if name.startswith("komo_ros.")} - read:
        read |= own
        for path in (ROOT / f"{name.replace('.', '/')}.py" for name in own):
            names |= imports(ast.parse(path.read_text()).body) if path.exists() else set()
    packages = {name.partition(".")[0] for name in names} - sys.stdlib_module_names - {"komo_ros"}
    declared = {element.text for element in ElementTree.parse(ROOT / "package.xml").iter("exec_depend")}
    assert "numpy" in packages and {ROSDEP_KEYS.get(name, name) for name in packages} - declared == set()
