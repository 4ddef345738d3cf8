"""H for a field that is itself a direction."""

import numpy as np

from letkf_mpi.ensemble.angles import nearest
from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.observations.operator_spec import AnySpec, Derivation, Read
from letkf_mpi.observations.operators.forward import ForwardOperator
from letkf_mpi.observations.operators.members import MemberFields
from letkf_mpi.observations.table import Status


class Direction(ForwardOperator):
    """Another operator, applied to the unit vector. The result is within half a turn of what is
    observed, so that no departure goes the long way round."""

    def __init__(self, linear: ForwardOperator, turn: float, observed: np.ndarray) -> None:
        self._linear, self._turn, self._observed = linear, turn, observed
        self.interp, self.faults = linear.interp, linear.faults
        self.z, self.half_depth = linear.z, linear.half_depth

    @property
    def reason(self) -> Status:
        return self._linear.reason

    def __call__(self, members: MemberFields) -> np.ndarray:
        radians = 2 * np.pi / self._turn
        name = self.interp.field.name

        def of(part: np.ufunc) -> np.ndarray:
            own = members.mapped(members(name), lambda angle: part(angle * radians))
            return self._linear(members.through(lambda n: own if n == name else members.read(n)))

        sine, cosine = of(np.sin), of(np.cos)
        angle = np.arctan2(sine, cosine) / radians
        return nearest(angle, np.nan_to_num(self._observed, nan=self._turn / 2), self._turn)


def turn_of(name: str, spec: AnySpec | None, layout: Layout) -> float | None:
    """A full turn, for rows that observe a direction as the model holds it, or a mean of it."""
    plain = spec.source == Read((name,)) if isinstance(spec, Derivation) else not spec
    return layout.angles.get(name) if plain or (spec and spec.kind == "weighted") else None
