"""The output directory of a run: checks that it is free, or holds this config's run."""

import contextlib
import json
import os
import shutil
from collections.abc import Iterator
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import msgspec

from letkf_driver.config.document import as_data
from letkf_driver.cycling.settings import CycleConfig, External
from letkf_driver.cycling.storage.lock import locked
from letkf_driver.results.folder import refuse_backslash
from letkf_mpi.errors import InputError
from letkf_mpi.settings import Settings

FORMAT_VERSION = 1
MARK = "run.json"

OURS = (
    "checkpoints", "cycles", "forecasts", "impact", "initial", "logs", "work", "history.nc",
    "report.html",
)  # fmt: skip
"""All that is ever removed from the folder."""

FREE = (
    "cycle.count", "output.*", "slurm.*", "reproduce.*", "diagnostics.*",
    "model.command", "model.launcher", "model.timeout", "model.retries",
    "analysis.memory_mb", "analysis.threads", "variables.*.max_increment",
    "observations.*.optional", "observations.*.operators.*.file",
    "twin.networks.*.operators.*.file",
)  # fmt: skip
"""The settings that may change in the middle of a run."""

FREE_OF_A_PROGRAM = (
    "model.template", "model.copy", "model.omit", "model.input", "model.output", "model.stdin",
    "model.time_step", "model.increment", "model.before", "model.after", "model.after_analysis",
)  # fmt: skip
"""Likewise. To a Python model, such a key would be one of its arguments."""


def checkpoints(directory: Path) -> list[Path]:
    """Oldest first. Each is named by its cycle."""
    folders = (path for path in directory.glob("checkpoints/[0-9]*") if path.name.isdigit())
    return sorted(folders, key=lambda path: int(path.name))


def cycles_done(directory: Path) -> int:
    return max((int(path.name) for path in checkpoints(directory)), default=0)


@contextlib.contextmanager
def claimed(config: CycleConfig, overwrite: bool) -> Iterator[None]:
    """On one rank: lock the folder, and ready it for a new run or for resuming its own."""
    directory = config.output.directory
    refuse_backslash(directory)
    with contextlib.ExitStack() as stack:
        try:
            directory.mkdir(parents=True, exist_ok=True)
            _refuse_foreign(directory)
            stack.enter_context(locked(directory))
        except OSError as error:
            raise InputError(
                f"{directory}: cannot be written: {error.strerror}. Choose another output.directory"
            ) from None
        marked = (directory / MARK).exists()
        begun = any(any(directory.glob(f"{name}/[0-9]*")) for name in ("checkpoints", "cycles"))
        if marked and (overwrite or (not begun and changes(config))):
            _clear(config)
        elif marked:
            require_same(config)
        for left in [
            *directory.glob(".initial.partial.*"),
            *directory.glob("c*s/.[0-9]*.partial.*"),
        ]:
            shutil.rmtree(left, ignore_errors=True)
        contents = {
            "format_version": FORMAT_VERSION,
            "fixed": _fixed(config),
            "settings": as_data(config),
        }
        (directory / f".{MARK}").write_text(json.dumps(contents, indent=1, default=str) + "\n")
        (directory / f".{MARK}").replace(directory / MARK)
        yield


def require_same(config: CycleConfig) -> None:
    if changed := changes(config):
        raise InputError(
            f"{config.output.directory} holds a run with other settings: {'; '.join(changed)}. "
            "Put them back, choose another output.directory, or start again with --overwrite"
        )


def changes(config: CycleConfig) -> list[str]:
    path = config.output.directory / MARK
    try:
        stored = json.loads(path.read_text())
        newer, before = stored["format_version"] > FORMAT_VERSION, dict(stored["fixed"])
    except FileNotFoundError:
        raise InputError(f"{path.parent} holds no run; start one with `letkf cycle`") from None
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{path} is damaged; restore it, or start again with --overwrite"
        ) from None
    if newer:
        raise InputError(f"{path} was written by a later version of letkf-mpi; upgrade to use it")
    now = json.loads(json.dumps(_fixed(config), default=str))
    return [
        f"{key} was {before.get(key, 'the default')} and is now {now.get(key, 'the default')}"
        for key in before | now
        if before.get(key) != now.get(key)
    ]


def _fixed(config: CycleConfig) -> dict[str, Any]:
    """Defaults are left out, so that a version with more settings can resume the run."""
    chosen = _chosen(config, as_data(config), "")
    free = FREE + (FREE_OF_A_PROGRAM if isinstance(config.model, External) else ())
    return {
        # A path must not depend on where the command was typed.
        key: os.path.relpath(value, config.output.directory) if isinstance(value, Path) else value
        for key, value in chosen
        if not any(fnmatchcase(key, pattern) for pattern in free)
    }


def _chosen(value: Any, data: Any, key: str) -> Iterator[tuple[str, Any]]:
    parts: dict[Any, Any]
    if isinstance(value, Settings):
        defaults = {
            field.name: field.default
            if field.default_factory is msgspec.NODEFAULT
            else field.default_factory()
            for field in msgspec.structs.fields(value)
        }
        parts = {n: v for n, v in msgspec.structs.asdict(value).items() if v != defaults[n]}
    elif isinstance(value, dict):
        parts = value
    elif isinstance(value, tuple) and value and isinstance(value[0], Settings):
        parts = dict(enumerate(value))
    else:
        yield key.removesuffix("."), value if isinstance(value, Path) else data
        return
    for name, part in parts.items():
        yield from _chosen(part, data[name], f"{key}{name}.")


def _refuse_foreign(directory: Path) -> None:
    there = [name for name in OURS if (directory / name).exists()]
    if there and not (directory / MARK).exists():
        raise InputError(
            f"{directory / there[0]} exists and is not part of an earlier run, so it is never "
            "replaced. Choose another output.directory"
        )


def _clear(config: CycleConfig) -> None:
    """Checkpoints go first, and at once: a kill must not leave a run that seems whole."""
    directory = config.output.directory
    files = [one.file for one in config.observations]
    files += [config.ensemble.files] if config.ensemble else []
    files += [config.twin.truth] if config.twin and config.twin.truth else []
    patterns = [one.folder / pattern for one in files for pattern in one.patterns]
    for pattern in [*patterns, *config.inputs()]:
        if any(pattern.resolve().is_relative_to((directory / name).resolve()) for name in OURS):
            raise InputError(
                f"{directory} holds the input {pattern}. Choose another output.directory"
            )
    discarded = directory / ".discarded"
    discarded.mkdir(exist_ok=True)
    for name in OURS:
        shutil.rmtree(discarded / name, ignore_errors=True)
        with contextlib.suppress(FileNotFoundError):
            (directory / name).rename(discarded / name)
    shutil.rmtree(discarded)
