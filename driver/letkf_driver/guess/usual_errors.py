"""First errors for the weather reports of vobs, BUFR and PREPBUFR files, and for radars."""

import tomllib
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from letkf_mpi.observations.readers.interface import RawColumns
from letkf_mpi.observations.schema.selection import by_name
from letkf_mpi.observations.settings import ErrorProfile


def keys_for_reports(raw: RawColumns, known: set[str]) -> dict[str, Any]:
    """`error`, for each type and variable that lacks it; and `select`, if H makes only the `known`
    variables of the file."""
    text = Path(__file__).with_suffix(".toml").read_text()
    usual = msgspec.convert(tomllib.loads(text), dict[str, float | ErrorProfile])
    typed: dict[str, Any] = {key: error for key, error in usual.items() if ":" in key}
    types, variables = raw.labels("type"), raw.labels("variable")
    blank, errors = np.isnan(raw.numbers("error")), dict[str, Any]()
    pairs = np.unique(np.column_stack([types.codes, variables.codes])[blank], axis=0)
    for kind, name in sorted((types.names[a], variables.names[b]) for a, b in pairs):
        if name not in known and known:
            continue
        if error := by_name(typed, f"{kind}:{name}"):
            errors[f"{kind}:{name}"] = error
        else:
            errors[name] = by_name(usual, name) or 1.0
    keys: dict[str, Any] = {"error": errors} if errors or "error" not in raw.roles else {}
    if known and not known.issuperset(variables.names):
        keys["select"] = {"variable": tuple(sorted(known))}
    return keys
