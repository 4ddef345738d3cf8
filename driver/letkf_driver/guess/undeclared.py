"""Land masks and periodic axes that no file or profile declares, found by their values."""

import re
from contextlib import suppress

import numpy as np
from msgspec.structs import replace

from letkf_mpi import notices
from letkf_mpi.cf.names import LEVEL_COUNTS
from letkf_mpi.errors import InputError
from letkf_mpi.grid.rectilinear import Rectilinear
from letkf_mpi.stores.files.catalog import Catalog
from letkf_mpi.stores.files.members import FileStore, open_ensemble
from letkf_mpi.stores.files.recognition.entries import FieldRecognizer
from letkf_mpi.stores.files.recognition.masks import Masks

_MOST_GHOSTS = 8
_MASK_NAME = re.compile(r"mask|msk|^wet", re.IGNORECASE)


def likely_masks(ensemble: FileStore, names: tuple[str, ...]) -> dict[str, str]:
    """By field that has no mask: a variable that is named like one, and that hides only values
    that are alike in the first and last members. Of several, that which hides most."""
    survey, found = ensemble.survey, {}
    grid = survey.settings.grid.paths() if survey.settings.grid else ()
    with notices.collect(), Catalog(survey.origin, survey.settings, grid) as catalog:
        catalog.select_time(survey.time)
        recognizer = FieldRecognizer(catalog, survey.settings)
        masks = [
            v.name
            for v in catalog.variables()
            if _MASK_NAME.search(f"{v.short} {v.text('standard_name')}") or v.short in LEVEL_COUNTS
        ]
        own = {new: old for domain in catalog.domains for old, new in domain.names.items()}
        for name in (n for n in names if masks and not catalog.require(n).file.profile.state):
            entry, hidden = survey.entries[name], dict[str, int]()
            first, last = (ensemble.read(member, name) for member in (0, ensemble.size - 1))
            for mask in masks if not entry.mask and (np.abs(first - last) > 0).any() else ():
                find = Masks(catalog, replace(survey.settings, mask=mask), recognizer.place)
                with suppress(InputError):
                    if land := find(catalog.require(name), entry.storage):
                        hidden[own.get(mask, mask)] = _land(first, last, land.dry())
            if any(hidden.values()):
                found[name] = max(hidden, key=hidden.__getitem__)
    return found


def _land(first: np.ndarray, last: np.ndarray, dry: np.ndarray) -> int:
    """How many values a mask hides; 0 unless they look like land."""
    under = dry & np.isfinite(first)
    return int(under.sum()) if np.array_equal(first[under], last[under]) else 0


def likely_period(ensemble: FileStore, name: str) -> tuple[float, float] | None:
    """If the last columns or rows of a field repeat its first, in two members that differ there."""
    grid = ensemble.layout.fields[name].grid
    if not isinstance(grid, Rectilinear) or any(grid.wraps) or len(grid.shape) < 2:
        return None
    two = np.array([ensemble.read(member, name) for member in (0, ensemble.size - 1)])
    two, x, y = two.reshape(2, -1, *grid.shape), grid.x[: grid.shape[1]], grid.y[:: grid.shape[1]]
    if grid.space.spherical:
        period = _period(two, np.unwrap(x, period=360)), 0.0
    else:
        period = _period(two, x), _period(two.swapaxes(2, 3), y)
    if any(period):
        with suppress(InputError):  # if the positions do not repeat with the values
            open_ensemble(replace(ensemble.survey.settings, period=period), single=True).close()
            return period
    return None


def _period(two: np.ndarray, axis: np.ndarray) -> float:
    """Along the last dimension; or 0."""
    for ghosts in range(1, min(_MOST_GHOSTS, len(axis) // 3) + 1):
        if np.array_equal(two[..., :ghosts], two[..., -ghosts:], equal_nan=True):
            # Neither a fixed boundary, nor a field that is the same from either end.
            apart = (two[0] - two[1])[..., :1]
            beside = two[..., ghosts] - two[..., -1 - ghosts]
            if (np.abs(apart) > 0).any() and (np.abs(beside) > 0).any():
                return float(abs(axis[-ghosts] - axis[0]))
    return 0.0
