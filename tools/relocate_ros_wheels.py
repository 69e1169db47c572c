"""Point the CMake exports of the ROS wheels at this environment's Python and NumPy headers.

The wheels name the folders of the machine that built them, and CMake refuses folders that do not exist.
"""

import re
import sys
import sysconfig
from pathlib import Path

import numpy as np

HEADERS = {
    r'/[^";\s]*/numpy/_?core/include': np.get_include(),
    r'/[^";\s]*/include/python3\.\d+': sysconfig.get_path("include"),
}

for export in Path(sys.prefix, "share").glob("*/cmake/*.cmake"):
    original = text = export.read_text()
    for pattern, folder in HEADERS.items():
        text = re.sub(pattern, folder, text)
    if text != original:
        export.write_text(text)
