"""Land masks that no profile names."""

import re
from contextlib import suppress

import numpy as np
from msgspec.structs import replace

from letkf_mpi.cf.names import LEVEL_COUNTS
from letkf_mpi.errors import InputError
from letkf_mpi.stores.netcdf.catalog import Catalog
from letkf_mpi.stores.netcdf.members import NetcdfStore
from letkf_mpi.stores.netcdf.recognition.entries import Surveyor
from letkf_mpi.stores.netcdf.recognition.masks import Masks

_MASK_NAME = re.compile(r"mask|msk|^wet", re.IGNORECASE)


def likely_masks(ensemble: NetcdfStore, names: tuple[str, ...]) -> dict[str, str]:
    """By field that has no mask: a variable that is named like one, and that hides only values
    that are alike in the first and last members. Of several, that which hides most."""
    survey, found = ensemble.survey, {}
    grid = survey.settings.grid.paths() if survey.settings.grid else ()
    with Catalog(survey.origin, survey.settings, grid) as catalog:
        catalog.turn_to(survey.time)
        surveyor = Surveyor(catalog, survey.settings)
        masks = [
            v.name
            for v in catalog.variables()
            if _MASK_NAME.search(f"{v.short} {v.text('standard_name')}") or v.short in LEVEL_COUNTS
        ]
        for name in names if masks and not catalog.profile.state else ():
            entry, hidden = survey.entries[name], dict[str, int]()
            first, last = (ensemble.read(member, name) for member in (0, ensemble.size - 1))
            for mask in masks if not entry.mask and (np.abs(first - last) > 0).any() else ():
                find = Masks(catalog, replace(survey.settings, mask=mask), surveyor.place)
                with suppress(InputError):
                    if land := find(catalog.require(name), entry.storage):
                        hidden[mask] = _land(first, last, land.dry)
            if any(hidden.values()):
                found[name] = max(hidden, key=hidden.__getitem__)
    return found


def _land(first: np.ndarray, last: np.ndarray, dry: np.ndarray) -> int:
    """How many values a mask hides; 0 unless they look like land."""
    under = dry & np.isfinite(first)
    return int(under.sum()) if np.array_equal(first[under], last[under]) else 0
