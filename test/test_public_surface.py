"""What is released stays. public_surface.txt may gain lines, and never lose one.

Run this file as a script to add what is new.
"""

import dataclasses
import enum
import inspect
from pathlib import Path

import komo_ros as komo
from komo_ros.cli.main import _parser
from komo_ros.planning.base.parameters import DECLARATIONS
from komo_ros.ros.base.declarations import CHANGEABLE, FIXED
from komo_ros.tasks.registry import BUILT_IN

LISTED = Path(__file__).with_name("public_surface.txt")


def arguments(name, function):
    """Yield a line for each argument, with its place and whether it has a default, so that a new one breaks no line."""
    yield name
    for place, argument in enumerate(
        each for each in inspect.signature(function).parameters.values() if each.name != "self"
    ):
        if not argument.name.startswith("_"):
            place = "*" if argument.kind is argument.KEYWORD_ONLY else place
            yield f"{name}({place}: {argument.name}{'' if argument.default is argument.empty else '='})"


def members(name, value):
    if isinstance(value, enum.EnumMeta):
        yield from (f"{name}.{member.name} = {member.value}" for member in value)
    elif inspect.isfunction(value):
        yield from arguments(name, value)
    elif not inspect.isclass(value) or issubclass(value, Exception):
        yield name
    else:
        yield from [name] if getattr(value, "_is_protocol", False) else arguments(name, value)
        for key, member in vars(value).items():
            if (
                not key.startswith("_")
                and key not in getattr(value, "_fields", ())
                and not (dataclasses.is_dataclass(value) and key in value.__dataclass_fields__)
            ):
                yield from members(f"{name}.{key}", member)


def surface():
    for module in (komo, komo.maps, komo.optim, komo.special_cases):
        for name in module.__all__:
            yield from members(f"{module.__name__}.{name}".removeprefix("komo_ros."), getattr(module, name))
    yield from (f"map {name}" for name in BUILT_IN)
    yield from (f"parameter {name}" for name in (*DECLARATIONS, *FIXED, *CHANGEABLE))
    for command, parser in _parser()._actions[-1].choices.items():
        yield from (f"komo {command} {flag}" for flag in parser._option_string_actions)
    for path in sorted(LISTED.parents[1].glob("komo_interfaces/*/*.*")):
        for part, text in enumerate(path.read_text().split("\n---\n")):
            fields = filter(None, (" ".join(line.partition("#")[0].split()) for line in text.splitlines()))
            yield from (f"{path.name} {part}: {field}" for field in fields)


def test_nothing_released_is_gone_and_nothing_new_is_unlisted():
    now, listed = set(surface()), set(LISTED.read_text().splitlines())
    assert now <= listed
    assert [line for line in listed - now if f"{line[:-1]}=)" not in now] == []  # an argument may gain a default


if __name__ == "__main__":
    LISTED.write_text("\n".join(dict.fromkeys([*LISTED.read_text().splitlines(), *surface()])) + "\n")
