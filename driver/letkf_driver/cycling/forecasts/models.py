"""Building a Python model from its section of the config."""

import difflib
import inspect
from typing import Any

import msgspec

from letkf_models.protocol import Model
from letkf_models.registry import find
from letkf_mpi.errors import InputError

_PLAIN = {kind.__name__: kind for kind in (int, float, bool, str)}
"""The annotations against which a setting is checked."""


def build_model(section: dict[str, Any], place: str) -> Model:
    """The class that `name` names, called with the other keys."""
    arguments = dict(section)
    try:
        kind = find(name := str(arguments.pop("name")))
    except ValueError as error:
        raise InputError(f"{place}.name: {error}") from None
    except SystemExit as error:  # which the other ranks would wait for in vain
        raise InputError(f"{place}.name: importing {name} called sys.exit({error})") from None
    signature = inspect.signature(kind)
    known = signature.parameters
    open_ended = any(parameter.kind is parameter.VAR_KEYWORD for parameter in known.values())
    for key, value in arguments.items():
        if key not in known and not open_ended:
            nearest = difflib.get_close_matches(key, known, n=1, cutoff=0)
            hint = f"Did you mean {nearest[0]}?" if nearest else "It has none"
            raise InputError(f"{place}.{key} is not a setting of {name}. {hint}")
        if key in known and (plain := _PLAIN.get(_name(known[key].annotation))):
            try:
                arguments[key] = msgspec.convert(value, plain)
            except msgspec.ValidationError as error:
                raise InputError(f"{place}.{key}: {str(error).lower()}") from None
    try:
        signature.bind(**arguments)
    except TypeError as error:
        raise InputError(f"[{place}] for {name}: {error}") from None
    try:
        return kind(**arguments)
    except SystemExit as error:
        raise InputError(f"[{place}]: {name} called sys.exit({error})") from None
    except ValueError as error:
        raise InputError(f"[{place}] for {name}: {error}") from None


def _name(annotation: Any) -> str:
    """A module may have postponed its annotations, which are then text."""
    return annotation if isinstance(annotation, str) else getattr(annotation, "__name__", "")
