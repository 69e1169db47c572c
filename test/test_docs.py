"""The manual's code runs, its links and paths lead somewhere, its messages exist, and its references are current."""

import ast
import re
import runpy
import shutil

import pytest

import komo_ros as komo
from komo_ros.tasks.registry import BUILT_IN

from support import ROOT

PACKAGE = ROOT / "komo_ros"
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text().lower(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize(
    "code",  # test/ros/test_tutorial.py runs the ROS client
    [pytest.param(code, id=page.stem) for page in PAGES for code in blocks(page, "python") if "rclpy" not in code],
)
def test_a_code_block(code, planner):
    exec(code, names := {})
    assert names["result"].success if "result" in names else "\nassert " in code


def test_the_sample_problems_are_solved(tmp_path):
    folder = shutil.copytree(komo.DEMO_FILE.parent, tmp_path / "robot")
    (folder / "sample.yaml").write_text(*blocks(ROOT / "docs/files.md", "yaml"))
    sample = komo.load_problems(folder / "sample.yaml")
    planner = komo.Planner(sample.robot, sample.group, {**sample.parameters, "deadline": 120})
    assert [planner.plan(sample.request(index)).success for index in range(len(sample.ids))] == [True, True]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links(page):
    for path, heading in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not heading or heading in anchors(target), heading


def test_the_readme_links_to_every_page():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in PAGES[0].read_text()] == []


def test_the_design_names_files_that_exist():
    paths = re.findall(r"`(\w+/[\w/]*(?:\.py)?)`", (ROOT / "docs/design.md").read_text())
    assert paths and [path for path in paths if not any((top / path).exists() for top in (ROOT, PACKAGE))] == []


def test_troubleshooting_quotes_messages_of_the_source():
    nodes = [node for path in PACKAGE.rglob("*.py") for node in ast.walk(ast.parse(path.read_text()))]
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    texts = "\n".join(str(node.value) for node in nodes if isinstance(node, ast.Constant) and node not in docstrings)
    quoted = re.findall(r"^\| `(.+?)` \|", (ROOT / "docs/troubleshooting.md").read_text(), re.MULTILINE)
    assert quoted and [text for text in quoted if not all(part.strip() in texts for part in text.split("…"))] == []


def test_the_references_are_current():
    for path, text in runpy.run_path(str(ROOT / "tools/write_reference.py"))["files"]().items():
        assert path.read_text() == text, "run tools/write_reference.py"
    assert re.findall(r"^\| `(\w+)` \| `", (ROOT / "docs/task-maps.md").read_text(), re.MULTILINE) == list(BUILT_IN)
    assert all(f"`{status.name}`" in (ROOT / "docs/safety.md").read_text() for status in komo.Status)
