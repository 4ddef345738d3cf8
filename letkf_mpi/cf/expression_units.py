"""The units of an expression that gives a length or a pressure, from those of its variables."""

import ast
from collections.abc import Iterable, Mapping

from letkf_mpi.cf.expression import Expression
from letkf_mpi.cf.units import is_geopotential, is_number, standard, times_larger


class MixedUnits(ValueError):
    """Its message completes "the expression ...", as in "adds hPa to Pa"."""


def units_of(expression: Expression, units: Mapping[str, str]) -> str:
    """Blank if no variable has any. A factor that converts units is seen to: cm / 100 is m."""

    def of(node: ast.expr) -> str:
        match node:
            case ast.Name(name) | ast.Constant(str(name)):
                return "" if is_number(units[name]) else standard(units[name])
            case ast.UnaryOp(ast.USub() | ast.UAdd(), operand):
                return of(operand)
            case ast.BinOp(left, ast.Add() | ast.Sub(), right):
                return _common(map(of, (left, right)))
            case ast.BinOp(ast.Constant(int() | float() as factor), ast.Mult(), other) | ast.BinOp(
                other, ast.Mult(), ast.Constant(int() | float() as factor)
            ):
                return _divided(of(other), 1 / factor) if factor else ""
            case ast.BinOp(other, ast.Div(), ast.Constant(int() | float() as divisor)):
                return _divided(of(other), divisor)
            case ast.BinOp(left, ast.Mult(), right):
                first, second = of(left), of(right)
                if first and second:
                    raise MixedUnits(f"multiplies {first} by {second}")
                return first or second
            case ast.BinOp(left, ast.Div(), right):
                first, second = of(left), of(right)
                if second not in ("", first):
                    raise MixedUnits(f"divides {first or 'a number'} by {second}")
                return "" if second else first
            case ast.BinOp(left, ast.Pow(), _) | ast.Call(ast.Name("sqrt"), [left]) if of(left):
                raise MixedUnits(f"takes a power of {of(left)}")
            case ast.Call(ast.Name("abs" | "min" | "max" | "sum"), parts) | ast.Call(
                ast.Name("where"), [_, *parts]
            ):
                return _common(map(of, parts))
        return ""

    if not (result := of(expression.tree)) and not all(map(is_number, units.values())):
        raise MixedUnits("leaves none of its variables' units")
    if is_geopotential(result):
        raise MixedUnits("gives a geopotential, which is yet to be divided by 9.80665")
    return result


def _common(units: Iterable[str]) -> str:
    first, *others = dict.fromkeys(filter(None, units)) or [""]
    if others:
        raise MixedUnits(f"adds {others[0]} to {first}")
    return first


def _divided(units: str, divisor: float) -> str:
    if is_geopotential(units) and 9.7 < abs(divisor) < 9.9:
        return "m"
    return times_larger(units, abs(divisor)) or units
