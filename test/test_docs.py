"""The manual's code runs, its links lead somewhere, and its references are current."""

import re
import runpy
import shutil

import pytest

import komo_ros as komo
from komo_ros.tasks.registry import BUILT_IN

from support import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize(
    "code", [pytest.param(code, id=page.stem) for page in PAGES for code in blocks(page, "python")]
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
        assert not heading or f"# {heading.replace('-', ' ')}\n" in target.read_text().lower(), heading


def test_the_references_are_current():
    for path, text in runpy.run_path(str(ROOT / "tools/write_reference.py"))["files"]().items():
        assert path.read_text() == text, "run tools/write_reference.py"
    assert re.findall(r"^\| `(\w+)` \| `", (ROOT / "docs/task-maps.md").read_text(), re.MULTILINE) == list(BUILT_IN)
    assert all(f"`{status.name}`" in (ROOT / "docs/safety.md").read_text() for status in komo.Status)
