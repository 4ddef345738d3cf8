"""WRF's nests whose files lie beside a member's, and were left out of it."""

import re
from pathlib import Path

from letkf_mpi import notices
from letkf_mpi.stores.files.members import FileStore

_DOMAIN = re.compile(r"(?<=_d)\d\d(?!\d)")


def warn_of_nests(members: FileStore) -> None:
    """If a file beside the first member is named as one of its own, but for the next domain."""
    own = members.paths(0)
    for nest in filter(None, map(nest_beside, own)) if members.survey.model == "WRF" else ():
        if nest not in own:
            notices.warn(
                "nest_not_analysed",
                "{nest}: this nest is not in the analysis. With `feedback = 1` it will undo its "
                "parent's increment; add its files to `ensemble.files`, or set `feedback = 0`",
                nest=str(nest),
            )


def nest_beside(path: Path) -> Path | None:
    if not (domain := _DOMAIN.search(path.name)):
        return None
    name = _DOMAIN.sub(f"{int(domain[0]) + 1:02}", path.name, count=1)
    return path.with_name(name) if path.with_name(name).exists() else None
