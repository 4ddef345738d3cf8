"""The vertical taper as a sum of modes, L = sum over l of f_l f_l', for the GETKF."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np

from letkf_mpi.analysis.settings import CoreSettings
from letkf_mpi.analysis.sites import flat_levels
from letkf_mpi.ensemble.store import EnsembleStore
from letkf_mpi.grid.vertical import Vertical
from letkf_mpi.kernels.arrays import taper_of
from letkf_mpi.kernels.taper import TAPERS

LEAST_SHARE = 0.5
"""Of its own variance that every level keeps. One far from all others needs a mode to itself."""


@dataclass(frozen=True)
class Modes:
    z: np.ndarray
    """The levels of the analysed fields, rising."""
    f: np.ndarray
    """(mode, level)"""
    surface: float
    heights: Mapping[str, np.ndarray]
    """z of the levels of every field that H may read; NaN for one that lies at the surface."""

    @classmethod
    def of(cls, background: EnsembleStore, settings: CoreSettings) -> Self:
        layout, local = background.layout, settings.localization
        if not local.vertical:
            flat = {
                name: np.zeros(field.levels)
                for name, field in (layout.fields | layout.parameters).items()
            }
            return cls(np.zeros(1), np.ones((1, 1)), 0.0, flat)
        ours = next(filter(None, (layout.fields[name].vertical for name in layout.analysed)))
        heights = _heights(background, settings, pressure := ours.pascals is not None)
        z = np.unique(np.concatenate([heights[name] for name in layout.analysed]))
        z = z[np.isfinite(z)]
        radii = np.abs(z - z[:, None]) / local.vertical
        taper = taper_of(TAPERS.index(local.taper), radii.ravel()).reshape(radii.shape)
        surface = z[-1] if pressure else z[np.abs(z).argmin()]
        return cls(z, leading(taper, local.retained_variance), surface, heights)

    @property
    def count(self) -> int:
        return len(self.f)

    def at(self, z: np.ndarray) -> np.ndarray:
        """(mode, place): linear between the levels."""
        z = np.nan_to_num(z, nan=self.surface)
        return np.array([np.interp(z, self.z, f) for f in self.f])

    def of_field(self, name: str) -> np.ndarray:
        """(mode, level)"""
        return self._of_fields[name]

    @cached_property
    def _of_fields(self) -> dict[str, np.ndarray]:
        return {name: self.at(z) for name, z in self.heights.items()}


def leading(taper: np.ndarray, retained: float) -> np.ndarray:
    """f as (mode, level), with that share of the trace; scaled to keep the diagonal at 1."""
    values, vectors = np.linalg.eigh(taper)
    modes = (vectors * np.sqrt(np.maximum(values, 0))).T[values > 1e-12 * values[-1]][::-1]
    kept = np.cumsum(modes**2, axis=0)
    enough = (kept.sum(axis=1) >= retained * kept[-1].sum()) & (kept.min(axis=1) >= LEAST_SHARE)
    count = int(enough.argmax()) + 1
    return modes[:count] / np.sqrt(kept[count - 1]) * np.sign(modes[0].sum() or 1)


def _heights(
    background: EnsembleStore, settings: CoreSettings, pressure: bool
) -> dict[str, np.ndarray]:
    """A field with no levels, or with levels of another kind, is at its `level` if it has one."""
    fields, flat = background.layout.fields, flat_levels(settings, background.layout)
    verticals = dict.fromkeys(filter(None, (field.vertical for field in fields.values())))
    profiles: dict[Vertical | None, np.ndarray] = {
        one: _profile(one, background) for one in verticals if (one.pascals is not None) == pressure
    }
    return {
        name: np.resize(profiles.get(field.vertical, flat.get(name, np.nan)), field.levels)
        for name, field in (fields | background.layout.parameters).items()
    }


def _profile(vertical: Vertical, background: EnsembleStore) -> np.ndarray:
    """Levels that differ from column to column are at their mean, in the first member."""
    z = vertical.heights(partial(background.read, 0))
    with np.errstate(invalid="ignore"):
        return np.nansum(z, axis=1) / np.isfinite(z).sum(axis=1)
