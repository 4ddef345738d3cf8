"""The fields that differ between members and are not analysed, for a command to name."""

import re
from collections.abc import Iterable, Mapping
from contextlib import ExitStack

import numpy as np

from letkf_driver.guess.files import candidates
from letkf_mpi import notices
from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.stores.files.catalog import Catalog
from letkf_mpi.stores.files.members import FileStore
from letkf_mpi.stores.files.variables import FileVariable, is_state

_DIAGNOSTIC = re.compile(r"(?i)tendency|flux|accumulated")


def left_out(ensemble: FileStore) -> list[str]:
    """Those that may be state, in which the first member differs from the second or the last.

    The others that differ are named in notes, by the reason for which they may be left.
    """
    with ExitStack() as stack:
        members = sorted({0, min(1, ensemble.size - 1), ensemble.size - 1})
        first, *others = (
            stack.enter_context(ensemble.at(ensemble.time)).catalog(m) for m in members
        )
        reasons = {
            variable.name: reason_to_leave(variable)
            for variable in unanalysed(first, ensemble.layout)
            if any(_differ(variable, other.find(variable.name)) for other in others)
        }
    for reason, names in by_reason(reasons).items():
        if reason:
            notices.note(
                "fields_carried_over",
                "These differ between members, and are left, since {reason}: {listed}",
                reason=reason,
                listed=shortlist(names),
                fields=names,
            )
    return by_reason(reasons).get("", [])


def reason_to_leave(variable: FileVariable) -> str:
    """Why it is not part of the model's state: by its profile, or its own words; or else ""."""
    if is_state(variable):
        return ""
    if variable.profile.left is not None:
        return variable.profile.left
    words = " ".join(map(variable.text, ("standard_name", "long_name", "description")))
    return "they are fluxes, tendencies or sums" * bool(_DIAGNOSTIC.search(words))


def by_reason(reasons: Mapping[str, str]) -> dict[str, list[str]]:
    """From a reason for each name, to the names for each reason."""
    return {one: [n for n in reasons if reasons[n] == one] for one in sorted({*reasons.values()})}


def shortlist(names: list[str], most: int = 12) -> str:
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)


def unanalysed(member: Catalog, layout: Layout) -> list[FileVariable]:
    """A member's fields that are not analysed, and its scalars that may be parameters."""
    analysed = {*layout.analysed, *layout.parameters}
    scalars = (v for file in member.files for v in file.variables.values() if v.real and not v.dims)
    timeless = (v for v in scalars if "time" not in v.name.lower() and v.name not in v.all_dims)
    return [v for v in (*candidates(member), *timeless) if v.name not in analysed]


def warn_of_left_out(fields: Iterable[str]) -> None:
    if names := list(dict.fromkeys(fields)):
        notices.warn(
            "fields_left_out",
            "these differ between members, and are left out of the analysis: {listed}; add any "
            "that the model starts from to `ensemble.variables`",
            listed=", ".join(names),
            fields=names,
        )


def _differ(variable: FileVariable, other: FileVariable | None) -> bool:
    if other is None or not other.numeric or 0 in variable.shape:
        return False
    return not np.array_equal(variable.numbers(), other.numbers(), equal_nan=True)
