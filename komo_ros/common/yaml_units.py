"""The YAML tags with which xacro and MoveIt's launch files give a number its unit, as in `!degrees 90`."""

import ast
import contextlib
import math
import operator
from typing import Any

import yaml

FACTORS = {
    "!radians": 1.0,
    "!degrees": math.pi / 180,
    "!meters": 1.0,
    "!millimeters": 0.001,
    "!foot": 0.3048,
    "!inches": 0.0254,
}
_LONGEST = 200  # characters of an expression
_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
}


def _value(node: ast.expr) -> float:
    match node:
        case ast.Constant(value=int(number) | float(number)) if not isinstance(number, bool):
            return float(number)
        case ast.Name(id="pi") | ast.Attribute(value=ast.Name(id="math"), attr="pi"):
            return math.pi
        case ast.UnaryOp():
            return _OPERATORS[type(node.op)](_value(node.operand))
        case ast.BinOp():
            return _OPERATORS[type(node.op)](_value(node.left), _value(node.right))
    raise ValueError


def construct_quantity(_: object, node: yaml.Node) -> float:
    """Return a tagged number in radians or metres. It may be arithmetic on numbers and `pi`; no code is run."""
    if isinstance(node, yaml.ScalarNode) and len(node.value) <= _LONGEST:
        with contextlib.suppress(ValueError):
            return FACTORS[node.tag] * float(node.value)
        with contextlib.suppress(ValueError, SyntaxError, KeyError, ArithmeticError):
            return FACTORS[node.tag] * _value(ast.parse(node.value.strip(), mode="eval").body)
    raise yaml.MarkedYAMLError(
        problem=f"{node.tag} must be followed by one number, or by + - * / on numbers and pi",
        problem_mark=node.start_mark,
    )
