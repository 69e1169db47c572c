"""A cache serves only the processor and the source that made it, and no trouble with its files stops a kernel."""

import errno
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from komo_ros.jit import decorators

from support import ROOT

USE = """
import os, sys
import numpy as np
from komo_ros.jit import decorators
if sys.argv[1] == "guest":
    os.seteuid(os.geteuid() or 65534)  # no permission binds root
    decorators.cache_home()
    os.seteuid(os.getuid())
from komo_ros.optim.banded import multiply
multiply(np.full((1, 1), 2.0), np.full(1, 3.0), product := np.zeros(1))
assert product[0] == 6
"""


def compiles(folder, user="owner", **variables):
    variables |= {"NUMBA_CACHE_DIR": str(folder)}
    done = subprocess.run([sys.executable, "-c", USE, user], env=os.environ | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return "compiling kernels" in done.stderr


def test_another_processor_compiles_for_itself_and_leaves_the_first_one_s_code_alone(tmp_path):
    assert compiles(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.nb?")}
    assert compiles(tmp_path, NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES="")
    assert before and all(path.read_bytes() == content for path, content in before.items())


def test_a_cache_that_cannot_be_written_is_still_read():
    with tempfile.TemporaryDirectory() as folder:
        assert compiles(folder)
        for path in (Path(folder), *Path(folder).rglob("*")):
            path.chmod(0o555)
        assert not compiles(folder, "guest")


IMPORTS = [
    "from komo_ros.parts.sizes import SIZE",
    "from komo_ros.parts import sizes",
    "from komo_ros.parts import (\n    other,  # (not this one)\n    sizes as s,\n)",
    "from komo_ros.parts import other, \\\n    sizes",
    "import math, komo_ros.parts.sizes as s",
    "import math; import komo_ros.parts.sizes",
    "from .sizes import *",
    "from . import sizes",
    "from ..parts.sizes import SIZE",
    "from komo_ros.exports import SIZE",
    "import komo_ros.exports.empty",
    "from komo_ros.parts.other import SIZE",
    "def late():\n    from komo_ros.parts.sizes import SIZE",
    "import importlib\nsizes = importlib.import_module('komo_ros.parts.sizes')",
]
RUN = """
from komo_ros.jit.decorators import cache_folder
from komo_ros.parts.tiny import size
print(size(), *(cache_folder(f"komo_ros.parts.{name}").name for name in %r))
"""


def test_a_changed_constant_reaches_every_kernel_that_imports_it_and_no_other(tmp_path):
    for package in ("komo_ros/common", "komo_ros/jit"):
        shutil.copytree(ROOT / package, tmp_path / package)
    users = {f"user{number}": text for number, text in enumerate(IMPORTS)}
    files = {f"parts/{name}": text for name, text in users.items()} | {
        "__init__": "",
        "exports/__init__": "from ..parts.sizes import SIZE",
        "exports/empty": "",
        "parts/other": "from .sizes import SIZE\ndef cycle():\n    from . import user11",
        "parts/apart": "import komo_ros.common.sizes",
        "parts/tiny": "from komo_ros.jit.decorators import kernel\nfrom . import other\n@kernel\ndef size():\n"
        "    return other.SIZE",
    }
    for name, text in files.items():
        (path := tmp_path / f"komo_ros/{name}.py").parent.mkdir(exist_ok=True)
        path.write_text(text + "\n")

    def run(size):
        (tmp_path / "komo_ros/parts/sizes.py").write_text(f"SIZE = {size}\n")
        command, variables = [sys.executable, "-c", RUN % ["apart", *users]], {"NUMBA_CACHE_DIR": str(tmp_path / "c")}
        return subprocess.check_output(command, cwd=tmp_path, env=os.environ | variables, text=True).split()

    before, after = run(1), run(20)
    assert (before[0], after[0]) == ("1", "20") and before[1] == after[1]
    assert [text for text, old, new in zip(IMPORTS, before[2:], after[2:], strict=True) if old == new] == []


def shifted(x):
    return x + 0x12345678


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(decorators, "cache_home", lambda: tmp_path)
    return tmp_path


def is_loaded(x=1):
    """Call a kernel as a new process would, and return whether it came from the cache."""
    dispatcher = decorators.jitted(shifted, cache=True)
    assert dispatcher(x) == shifted(x)
    return bool(dispatcher.stats.cache_hits)


DAMAGES = {
    "empty": lambda content: b"",
    "short": lambda content: content[: len(content) // 2],
    "zeros": lambda content: bytes(len(content)),
    "garbled": lambda content: content.replace(b"int64", b"int\xff4"),
    "still a pickle": lambda content: content.replace(b"\x56\x34\x12", b"\x56\x34\x13").replace(b".nbc", b"\0nbc"),
}


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_file_is_replaced(folder, suffix, damage):
    assert not is_loaded()
    (path,) = folder.rglob(f"*.{suffix}")
    path.write_bytes(DAMAGES[damage](path.read_bytes()))
    assert not is_loaded()
    assert is_loaded()


def test_the_code_of_another_signature_is_not_taken(folder):
    assert not is_loaded(1) and not is_loaded(0.5)
    first, second = sorted(folder.rglob("*.nbc"))
    shutil.copy(first, second)
    assert is_loaded(1) and not is_loaded(0.5)


@pytest.mark.parametrize("refused", ["mkdir", "replace"])
def test_a_kernel_runs_on_a_full_disk(folder, refused, monkeypatch, caplog):
    def no_room(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, refused, no_room)
    assert not is_loaded() and not is_loaded()
    assert caplog.text.count("cannot save kernels") == 1
