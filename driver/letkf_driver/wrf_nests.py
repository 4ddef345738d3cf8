"""WRF's nests, whose files lie beside their parent's and are not part of the member."""

import re
from pathlib import Path

from letkf_mpi import notices
from letkf_mpi.stores.files.members import FileStore

_DOMAIN = re.compile(r"(?<=_d)\d\d(?!\d)")


def warn_of_nests(members: FileStore) -> None:
    """If the first member has a file beside it that is named as it is, but for the next domain."""
    if members.survey.model == "WRF" and (nest := nest_beside(members.paths(0)[0])):
        notices.warn(
            "nest_not_analysed",
            "{nest}: this nest is not in the analysis. With `feedback = 1` it will undo its "
            "parent's increment; analyse it too, with a config of its own, or set `feedback = 0`",
            nest=str(nest),
        )


def nest_beside(path: Path) -> Path | None:
    if not (domain := _DOMAIN.search(path.name)):
        return None
    name = _DOMAIN.sub(f"{int(domain[0]) + 1:02}", path.name, count=1)
    return path.with_name(name) if path.with_name(name).exists() else None
