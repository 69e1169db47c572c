"""Files of planning parameters."""

from pathlib import Path

from komo_ros.common import checks
from komo_ros.common.documents import read_document
from komo_ros.common.errors import InvalidInput
from komo_ros.files.scene_file import require_version
from komo_ros.planning.parameters import Parameters


def load_config(path: Path) -> Parameters:
    """Read a YAML or JSON mapping of parameter names to values, such as the `parameters` of a result."""
    values = checks.mapping(read_document(path) or {}, str(path))
    try:
        require_version(values)
        values.pop("version", None)
        return Parameters().updated(values, "config")
    except InvalidInput as error:
        raise InvalidInput(f"{path}: {error}") from None
