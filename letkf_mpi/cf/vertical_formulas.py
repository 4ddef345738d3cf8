"""The formulas of CF's parametric vertical coordinates, read from vertical_formulas.toml."""

import tomllib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from letkf_mpi.cf.expression import Expression

HYBRID = "atmosphere_hybrid_sigma_pressure_coordinate"


@dataclass(frozen=True, eq=False)
class VerticalFormula:
    """One entry of that file, which describes the fields. Pressures go in and come out in Pa."""

    standard_name: str
    formula: Expression
    pressures: Collection[str] = ()
    lengths: Collection[str] = ()
    defaults: Mapping[str, float] = field(default_factory=dict)
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    aliases: Collection[str] = ()

    def takes(self, terms: Collection[str]) -> bool:
        """Whether these are its terms, but for any that may be omitted."""
        names = set(self.formula.names) - {"k"}
        return names - self.defaults.keys() <= set(terms) <= names

    def __call__(self, terms: Mapping[str, Any]) -> Any:
        return self.formula({**self.defaults, **terms})


def formula_for(standard_name: str, terms: Collection[str]) -> VerticalFormula | None:
    """The formula of this name that has these terms, if there is one."""
    named = (one for one in _formulas() if standard_name in (one.standard_name, *one.aliases))
    return next((one for one in named if one.takes(terms)), None)


@cache
def _formulas() -> list[VerticalFormula]:
    table = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))
    return [
        VerticalFormula(name, **form | {"formula": Expression(form["formula"])})
        for name, forms in table.items()
        for form in forms
    ]
