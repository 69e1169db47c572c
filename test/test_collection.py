"""A test module that skips itself takes no other tests with it, whatever plugins pytest has."""

import shutil
import subprocess
import sys

from support import ROOT

# launch_testing's plugin does this to every module. Where it is installed, the run below loads it too.
IMPORTS_EARLY = """
import runpy

def pytest_pycollect_makemodule(module_path):
    runpy.run_path(str(module_path))
"""
MODULES = {
    "test_a.py": "def test_before(): pass",
    "test_b.py": "import pytest; pytest.importorskip('a_missing_package')",
    "test_c.py": "import pytest; pytest.skip('not here', allow_module_level=True)",
    "test_d.py": "import unittest; raise unittest.SkipTest('not here')",
    "test_e.py": "def test_after(): assert False",
}


def test_a_plugin_that_imports_modules_early_drops_no_folder(tmp_path):
    shutil.copy(ROOT / "test/conftest.py", tmp_path)
    (tmp_path / "imports_early.py").write_text(IMPORTS_EARLY)
    (folder := tmp_path / "folder").mkdir()
    for name, text in MODULES.items():
        (folder / name).write_text(text)
    command = [sys.executable, "-m", "pytest", "-p", "imports_early"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert "1 failed, 1 passed, 3 skipped" in run.stdout and run.returncode == 1, run.stdout + run.stderr
