"""Finding what went wrong in the logs of a round."""

import re
from pathlib import Path

_TAIL_BYTES = 2**16
# Most telling first: our own message, a traceback's last line, then SLURM's and the script's.
_ERRORS = (
    r"^letkf: (?!stopped).*(?:\n(?!srun:|slurmstepd|Job |=).+){0,12}",
    r"^\w*(?:Error|Exception)\b.*",
    r"^slurmstepd\S*: error: .*",
    r"^srun: error: (?!.*exit code 75).*",
    r"^Job \S+ failed .*",
)


def last_error(logs: Path) -> str | None:
    newest_first = sorted(logs.glob("*.log"), key=lambda path: -path.stat().st_mtime)
    tails = {path: _tail(path) for path in newest_first}
    for pattern in _ERRORS:
        for path, text in tails.items():
            if found := re.findall(pattern, text, re.MULTILINE):
                return f"{found[-1].removeprefix('letkf: ')}\n(from {path})"
    return None


def _tail(path: Path) -> str:
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - _TAIL_BYTES))
        return file.read().decode(errors="replace")
