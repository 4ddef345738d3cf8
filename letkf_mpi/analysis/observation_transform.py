"""Observations of transformed variables, as the solve sees them.

H of the members and the observation y go through the variable's transform g, and the error is
multiplied by the slope at y. Dividing all three by that slope changes nothing in the analysis, and
leaves y and its error as they were given. So H alone changes, to

    y + (g(H x) - g(y)) / g'(y)
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import msgspec
import numpy as np

from letkf_mpi.analysis.observe import Observed
from letkf_mpi.analysis.settings import Rules
from letkf_mpi.analysis.state.transforms import Transform, fitted
from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.observations.operator_spec import AnySpec, Derivation, Formula, Read, Source
from letkf_mpi.observations.operators.rows import groups
from letkf_mpi.observations.physics.match import rescaled
from letkf_mpi.observations.table import ObservationTable

NEAR = 3.0
"""From the bound to the observation; or to halfway to the members, if they are nearer to it."""


@dataclass(frozen=True)
class Tangent:
    """A transform, shifted and scaled for each observation to equal x there, with a slope of 1."""

    transform: Transform
    x: np.ndarray
    slope: np.ndarray

    @classmethod
    def of(cls, rules: Rules, hx: np.ndarray, value: np.ndarray, error: np.ndarray) -> Self:
        """For hx[member, observation].

        The tangent is at the observed value, unless a bound is within NEAR errors. There the slope
        changes much within one error, so that noise away from the bound would count for more than
        noise toward it, and an observation of no rain for nothing. The tangent then moves to the
        best estimate from the observation and the members, and stays one error inside the bound
        unless they are nearer.
        """
        transform, (low, high) = fitted(rules, hx), rules.bounds
        prior = Observed.of(np.ascontiguousarray(transform.backward(transform.forward(hx))))
        own, theirs = (np.minimum(x - low, high - x) / error for x in (value, prior.mean))
        far = np.clip((own + np.minimum(own, theirs)) / 2 - (NEAR - 1), 0, 1)
        share = (1 - far) * error**2 / (error**2 + prior.spread**2)
        room = np.minimum(error, (high - low) / 2)
        inside = np.minimum(low + room, prior.mean), np.maximum(high - room, prior.mean)
        x = np.clip(value + share * (prior.mean - value), *inside)
        x = transform.backward(transform.forward(x))  # onto the floor, or the margin
        with np.errstate(all="ignore"):
            slope = transform.slope(x, error)
        return cls(transform, x, np.where(slope > 0, slope, 1.0))  # where all members are equal

    def forward(self, hx: np.ndarray) -> np.ndarray:
        return self.x + (self.transform.forward(hx) - self.transform.forward(self.x)) / self.slope

    def backward(self, seen: np.ndarray) -> np.ndarray:
        z = self.transform.forward(self.x) + (seen - self.x) * self.slope
        return self.transform.backward(z)


@dataclass(frozen=True)
class ObservationTransform:
    """For this rank's slice of the table. Values are (member, row), for any number of members."""

    parts: tuple[tuple[np.ndarray, Tangent], ...] = ()
    """Rows, and their tangent."""

    @classmethod
    def of(
        cls, table: ObservationTable, hx: np.ndarray, layout: Layout, rules: Mapping[str, Rules]
    ) -> Self:
        parts = []
        for rows, name, spec in groups(table) if any(r.kind for r in rules.values()) else ():
            if own := _rules_of(_as_read(name, spec), rules, layout):
                # The state refuses a value with no logarithm. A supplied `hx` just stays as it is.
                rows = rows[fitted(own, hx[:, rows]).admits(hx[:, rows]).all(axis=0)]
                tangent = Tangent.of(own, hx[:, rows], table.value[rows], table.error[rows])
                parts.append((rows, tangent))
        return cls(tuple(parts))

    def forward(self, hx: np.ndarray) -> np.ndarray:
        seen = hx.copy() if self.parts else hx
        for rows, tangent in self.parts:
            seen[:, rows] = tangent.forward(hx[:, rows])
        return seen

    def backward(self, seen: np.ndarray) -> np.ndarray:
        hx = seen.copy() if self.parts else seen
        for rows, tangent in self.parts:
            hx[:, rows] = tangent.backward(seen[:, rows])
        return hx

    def __call__(self, observed: Observed) -> Observed:
        return Observed.of(self.forward(observed.members)) if self.parts else observed


def _as_read(name: str, spec: AnySpec | None) -> Source | None:
    """What an observation is the value of, or a mean of the values of."""
    if isinstance(spec, Derivation):
        match spec.source:
            case Formula(function, (Read() as read, float(a), float(b))) if function is rescaled:
                return Read(read.fields, a * read.scale, a * read.offset + b)
        return spec.source
    if spec is None:
        return Read((name,))
    return Read(spec.of) if spec.kind == "weighted" else None


def _rules_of(read: Source | None, rules: Mapping[str, Rules], layout: Layout) -> Rules | None:
    """For observations of one transformed field: its rules, in their units."""
    if not isinstance(read, Read) or len(read.fields) > 1 or read.scale <= 0:
        return None
    own = rules.get(name := read.fields[0])
    if not (own and own.kind) or (own.kind == "log" and read.offset):
        return None
    own = own.within(layout.fields[name].limits)
    ends = (own.min, own.max) if own.kind == "log" else own.bounds
    low, high = (None if end is None else read.scale * end + read.offset for end in ends)
    return msgspec.structs.replace(own, min=low, max=high)
