"""Arithmetic on named arrays, as configs, profiles and CF's vertical formulas write it.

An expression has Python's syntax, but is never run as Python: only numbers, names, operators and
the functions below are allowed. A name that Python cannot spell goes in quotes: `"grid/h" * 2`.
"""

import ast
import operator
from collections.abc import Callable, Collection, Mapping
from functools import reduce
from typing import Any

import numpy as np

Function = Callable[..., Any]


def _of_one(function: np.ufunc) -> Function:
    """A ufunc would take a second argument for its output, and overwrite it."""
    return lambda x: function(x)


_PLAIN = "abs", "exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh", "isnan"
FUNCTIONS: dict[str, Function] = {
    **{name: _of_one(getattr(np, name)) for name in _PLAIN},
    "min": lambda first, second, *more: reduce(np.minimum, (first, second, *more)),
    "max": lambda first, second, *more: reduce(np.maximum, (first, second, *more)),
    "where": lambda condition, then, otherwise: np.where(condition, then, otherwise),
}
_OPERATORS: dict[type, Function] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: np.divide,
    ast.Pow: np.power, ast.USub: lambda x: -1.0 * x, ast.UAdd: operator.pos,
    ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge,
    ast.Eq: operator.eq, ast.NotEq: operator.ne,
    ast.And: np.logical_and, ast.Or: np.logical_or, ast.Not: np.logical_not,
}  # fmt: skip
_LONGEST = 500


class Expression:
    """Parsed text, which is called with a value for each of its `names`."""

    def __init__(self, text: str, functions: Collection[str] | None = None) -> None:
        """Raises ValueError for text that is no expression.

        `functions` are those that the caller will add. If it is None, any are let pass till then.
        """
        self.text = " ".join(text.split())
        if len(self.text) > _LONGEST:
            raise ValueError(f"an expression may have {_LONGEST} characters at most")
        try:
            self.tree = ast.parse(self.text, mode="eval").body
        except (SyntaxError, ValueError, RecursionError) as error:
            cause = getattr(error, "msg", error)
            raise ValueError(f"{self.text!r} is not arithmetic ({cause})") from None
        self.names = tuple(dict.fromkeys(self._names(self.tree, functions)))

    def __call__(self, values: Mapping[str, Any], functions: Mapping[str, Function] = {}) -> Any:
        """Arrays broadcast as NumPy's do. What has no value, such as log(-1), is NaN."""
        with np.errstate(all="ignore"):
            return self._evaluate(self.tree, values, {**FUNCTIONS, **functions})

    @property
    def has_numbers(self) -> bool:
        constants = (node for node in ast.walk(self.tree) if isinstance(node, ast.Constant))
        return any(not isinstance(node.value, str) for node in constants)

    def __str__(self) -> str:
        return self.text

    def _names(self, node: ast.expr, functions: Collection[str] | None) -> list[str]:
        match node:
            case ast.Name(name) | ast.Constant(str(name)):
                return [name]
            case ast.Constant(int() | float() as number) if abs(number) < 1e300:
                return []
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if (
                type(op) in _OPERATORS
            ):
                parts = [left, right]
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                parts = [operand]
            case ast.BoolOp(_, parts):
                pass
            case ast.Call(ast.Name(name), parts, []):
                if functions is not None and name not in (known := [*FUNCTIONS, *functions]):
                    raise ValueError(f"there is no function {name}; there are {', '.join(known)}")
            case _:
                advice = "; a power is written **" * ("^" in self.text)
                raise ValueError(f"{ast.unparse(node)!r} is not arithmetic{advice}")
        return [name for part in parts for name in self._names(part, functions)]

    def _evaluate(
        self, node: ast.expr, values: Mapping[str, Any], functions: Mapping[str, Function]
    ) -> Any:
        def of(*parts: ast.expr) -> list[Any]:
            return [self._evaluate(part, values, functions) for part in parts]

        match node:
            case ast.Name(name) | ast.Constant(str(name)):
                return values[name]
            case ast.Constant(int() | float() as number):
                return float(number)
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                return _OPERATORS[type(op)](*of(left, right))
            case ast.UnaryOp(op, operand):
                return _OPERATORS[type(op)](*of(operand))
            case ast.BoolOp(op, parts):
                return reduce(_OPERATORS[type(op)], of(*parts))
            case ast.Call(ast.Name(name), parts) if name in functions:
                arguments = of(*parts)
                try:
                    return functions[name](*arguments)
                except TypeError:
                    raise ValueError(f"{name} does not take {len(parts)} argument(s)") from None
        raise ValueError(f"{ast.unparse(node)!r} calls none of {', '.join(functions)}")
