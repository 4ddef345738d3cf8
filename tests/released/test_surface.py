"""What was released stays: commands, flags, config keys with their defaults, and the Python API.

Defaults count, for run.json leaves them out: a changed one would alter a resumed run in silence.
Run this file to add what is new to surface.txt.
"""

import argparse
import dataclasses
import inspect
import json
from importlib import import_module
from pathlib import Path

import msgspec

import letkf_mpi
from letkf_driver.cli import COMMANDS
from letkf_driver.config.analysis import Config
from letkf_driver.cycling.settings import ExternalConfig
from letkf_models import protocol, registry
from letkf_mpi import plugins

RELEASED = Path(__file__).with_name("surface.txt")


def flags():
    for name in COMMANDS:
        parser = argparse.ArgumentParser(add_help=False)
        import_module(f"letkf_driver.commands.{name}").add_arguments(parser)
        for action in parser._actions:
            for flag in action.option_strings or [action.dest.upper()]:
                yield f"letkf {name} {flag}"
                yield from (f"letkf {name} {flag} {choice}" for choice in action.choices or ())


def keys(kind, key):
    match kind:
        case msgspec.inspect.StructType():
            for field in kind.fields:
                yield (inner := f"{key}.{field.name}")
                if isinstance(field.default, str | int | float | tuple | None):
                    yield f"{inner} = {json.dumps(field.default)}"
                yield from keys(field.type, inner)
        case msgspec.inspect.LiteralType():
            yield from (f"{key} may be {json.dumps(choice)}" for choice in kind.values)
        case msgspec.inspect.Metadata():
            choices = (kind.extra_json_schema or {}).get("examples", ())
            yield from (f"{key} may be {json.dumps(choice)}" for choice in choices)
            yield from keys(kind.type, key)
        case msgspec.inspect.UnionType():
            for one in kind.types:
                yield from keys(one, key)
        case msgspec.inspect.DictType():
            yield from keys(kind.value_type, f"{key}.*")
        case msgspec.inspect.CollectionType():
            yield from keys(kind.item_type, f"{key}.*")


def arguments(function, name):
    yield name
    for one in inspect.signature(function).parameters.values():
        default = "" if one.default is one.empty else f"={one.default!r}"
        yield f"{name}({one.name}{default})"


def python():
    for name in letkf_mpi.__all__:
        yield f"letkf_mpi.{name}"
    yield from (f"letkf_mpi.plugins.{name}" for name in plugins.__all__)
    for function in letkf_mpi.analyze, letkf_mpi.analyze_part:
        yield from arguments(function, f"letkf_mpi.{function.__name__}")
    yield from (f"letkf_mpi.Analysis.{one.name}" for one in dataclasses.fields(letkf_mpi.Analysis))
    yield from arguments(protocol.Variable, "letkf_models.protocol.Variable")
    for name in registry.BUILT_IN.keys() - {"speedy"}:  # which needs an extra
        yield from arguments(registry.find(name), f"model {name}")


def surface():
    single, cycled = map(msgspec.inspect.type_info, (Config, ExternalConfig))
    return {*flags(), *keys(single, "config"), *keys(cycled, "config"), *python()}


def released():
    return set(RELEASED.read_text().splitlines())


def test_all_that_was_released_is_still_there():
    assert sorted(released() - surface()) == []


def test_all_that_is_public_is_on_record():
    assert sorted(surface() - released()) == [], f"if these are meant, run python {__file__}"


if __name__ == "__main__":
    RELEASED.write_text("".join(f"{line}\n" for line in sorted(released() | surface())))
