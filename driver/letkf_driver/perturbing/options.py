"""What `letkf perturb` is asked for: the files, the fields and their sizes."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from msgspec.structs import replace

from letkf_driver.config.document import Document
from letkf_driver.guess.ensemble import guess_state
from letkf_driver.guess.files import arrange
from letkf_driver.guess.state import Inventory, take_inventory
from letkf_driver.perturbing.draws import Size
from letkf_driver.perturbing.states import dated
from letkf_mpi.analysis.settings import Rules
from letkf_mpi.cf.time import Date
from letkf_mpi.ensemble.settings import EnsembleFiles
from letkf_mpi.errors import InputError
from letkf_mpi.settings import Files, Settings

OTHERS = ""
"""In place of a name: every variable that has no size of its own."""


@dataclass(frozen=True)
class PerturbOptions:
    """The command's arguments; see its help."""

    files: Files
    members: int
    variables: tuple[str, ...]
    sizes: dict[str, Size]
    length: float | None
    depth: float | None
    region: tuple[float, ...]
    near: Files | None
    above: dict[str, float]
    taper: float | None
    time: Date | None
    boundary: Path | None
    recentre: bool
    seed: int
    config: Path | None
    overrides: tuple[str, ...]

    @property
    def named(self) -> tuple[str, ...]:
        """The variables that are asked for by name."""
        return tuple(name for name in dict.fromkeys([*self.variables, *self.sizes]) if name)


class StateSections(Settings, frozen=True):
    """The sections of a config that say what a state is."""

    ensemble: EnsembleFiles
    variables: dict[str, Rules] = {}


def describe(options: PerturbOptions) -> tuple[StateSections, Inventory]:
    """The files and the variables to perturb, from the config or as `letkf init` would choose
    them; and all that the files hold."""
    files, config = options.files, options.config
    document = Document(config or Path(os.devnull), options.overrides)
    document.data = data = {name.lower(): value for name, value in document.data.items()}
    if config:
        document.data = {
            name: data[name] for name in StateSections.__struct_fields__ if name in data
        }
    else:
        document.folder = Path()
    section = document.data.setdefault("ensemble", {})
    if not isinstance(section, dict):
        document.refuse(("ensemble",), "must be a section: write [ensemble]")
    section = {key.lower(): value for key, value in section.items()}
    if options.variables or (options.sizes and OTHERS not in options.sizes):
        section["variables"] = list(options.named)
    document.data["ensemble"] = {"variables": [OTHERS]} | section | {"files": files}
    described = document.parse(StateSections)
    settings = described.ensemble
    if not config:
        given = {key: getattr(settings, key) for key in section.keys() - {"files"}}
        settings = replace(arrange(files.paths())[0], **given)
    settings = dated(settings)
    found = take_inventory(settings)
    guessed = settings if config and "variables" in section else guess_state(found)
    names = settings.variables if "variables" in section else guessed.variables
    names = tuple(dict.fromkeys([*names, *options.named]))
    return replace(described, ensemble=replace(guessed, variables=names)), found


def sizes_of(words: Sequence[str]) -> dict[str, Size]:
    sizes = {}
    for word in words:
        name, _, text = word.rpartition("=")
        if name in sizes:
            raise InputError(f"--size {word}: {name or 'the rest'} has a size already")
        try:
            sizes[name] = Size.parse(text)
        except ValueError:
            raise InputError(
                f"--size {word}: write a standard deviation as 0.5, 10% or temp=0.5"
            ) from None
    return sizes


def thresholds_of(words: Sequence[str]) -> dict[str, float]:
    thresholds = {}
    for word in words:
        name, _, text = word.rpartition("=")
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not name or name in thresholds or math.isnan(value):
            raise InputError(f"--above {word}: give each variable one value, as in reflectivity=25")
        thresholds[name] = value
    return thresholds
