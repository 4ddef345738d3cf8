"""Making members from draws: centred on a state, within its bounds, and written as copies of it."""

from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from letkf_driver.perturbing.draws import Draw
from letkf_mpi import notices
from letkf_mpi.analysis.settings import Rules
from letkf_mpi.ensemble.constraints import Constraints
from letkf_mpi.ensemble.layout import Field
from letkf_mpi.ensemble.limits import Limits
from letkf_mpi.stores.files.members import FileStore

_LEAST_SHARE = 0.1
"""A variable that is analysed as a logarithm stays above this share of the centre."""


class Perturbed:
    """One field of all members: centre + scale (draw - mean draw).

    Where a member would pass a bound, all departures at that point shrink alike. Clipping would
    move the mean, and put ice in the tropics. With no `centre`, it is the mean draw.
    """

    def __init__(
        self,
        field: Field,
        draw: Draw,
        members: int,
        rules: Rules,
        centre: np.ndarray | None,
        scale: float = 1.0,
    ) -> None:
        self.field, self._draw, self._rules = field, draw, rules
        total, least, greatest = (np.array(first) for first in [draw(0)] * 3)
        for values in map(draw, range(1, members)):
            total += values
            np.minimum(least, values, out=least)
            np.maximum(greatest, values, out=greatest)
        self._mean = np.where(least == greatest, least, total / members)
        self._centre = self._mean if centre is None else centre
        low, high = self._bounds()
        with np.errstate(divide="ignore", invalid="ignore"):
            down = (self._centre - low) / (self._mean - least)
            up = (high - self._centre) / (greatest - self._mean)
        self._scale = np.fmin(np.fmin(down, up), scale)
        self.bounded = bool((self._scale < 0.999 * scale).any())
        self.varies = bool((self._scale * (greatest - least) > 0)[np.isfinite(self._centre)].any())
        self._variance = np.zeros(members)

    def _bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """A centre that lies beyond a bound already is left there."""
        rules, centre = self._rules, self._centre
        low = np.array(rules.bounds[0] if rules.min is None else rules.min)
        high = np.array(rules.bounds[1] if rules.max is None else rules.max)
        if rules.kind == "log":
            low = np.maximum(low, _LEAST_SHARE * centre)
        return np.minimum(low, centre), np.maximum(high, centre)

    def member(self, member: int) -> np.ndarray:
        """(level, column), with NaN where the state's value is to stay."""
        field, departure = self.field, self._scale * (self._draw(member) - self._mean)
        values = (self._centre + departure).astype(field.dtype)
        constraints = Constraints({field: self._rules.within(Limits(*self._rules.bounds))})
        constraints.apply({field.name: values.T}, lambda _: self._centre.astype(field.dtype).T)
        if field.grid.originals is not None:
            values = _repeated(values, self._centre, field.grid.originals)
        squares = np.square(values - self._centre)
        self._variance[member] = np.nansum(squares) / max(np.isfinite(squares).sum(), 1)
        return values

    @property
    def spread(self) -> float:
        """The root mean square over the field, once all members have been made."""
        return float(np.sqrt(self._variance.sum() / (len(self._variance) - 1)))


def _repeated(values: np.ndarray, centre: np.ndarray, originals: np.ndarray) -> np.ndarray:
    """With ghost cells as the centre has them: equal to their originals, or opposite, as a current
    is across a fold. Others, as of a wind round a pole, only share a position."""
    for sign in -1, 1:
        tied = np.isclose(centre, sign * centre[:, originals], rtol=1e-6, atol=0)
        tied &= (sign > 0) | (centre != 0)
        values = np.where(tied, sign * values[:, originals], values)
    return values


def write_members(
    state: FileStore,
    fields: Sequence[Perturbed],
    members: int,
    folder: Path,
    progress: Callable[[float], None],
) -> None:
    """Copies of `state`: member001.nc and so on, or folders member001/ if it has several files."""
    clipped, perturbed = Counter[str](), {one.field.name: one for one in fields}
    for member in range(members):
        home = folder / f"member{member + 1:0{max(3, len(str(members)))}}"
        writer = state.writer(home)
        for name in *state.layout.analysed, *state.layout.parameters:  # the writer expects them all
            field, one = state.layout.field(name), perturbed.get(name)
            kept = np.full((field.levels, field.grid.x.size), np.nan)
            writer.write(0, name, (one.member(member) if one else kept).astype(field.dtype))
        writer.close()
        written = state.paths_in(home)[0]
        clipped += writer.clipped
        if len(written) == 1:
            suffix = written[0].suffix
            written[0].rename(home.with_suffix(suffix if suffix in (".h5", ".zarr") else ".nc"))
            home.rmdir()
        progress((member + 1) / members)
    for name, count in clipped.items():
        notices.warn(
            "perturbation_clipped",
            "{field}: {count} values beyond its packing or valid range were clipped",
            field=name,
            count=count,
        )
