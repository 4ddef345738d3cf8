"""Finding what went wrong in the logs of a round."""

import re
from pathlib import Path

_TAIL_BYTES = 2**16
# After a clean stop, SLURM complains of the exit status until the next job starts.
_CLEAN_STOP = re.compile(r"^letkf: stopped by .*?(?=^Job \S+ started|\Z)", re.MULTILINE | re.DOTALL)
# Most telling first: our own message, a traceback's last line, then SLURM's and the script's.
_ERRORS = (
    r"^letkf: .*(?:\n(?!srun:|slurmstepd|Job |=).+){0,12}",
    r"^\w*(?:Error|Exception)\b.*",
    r"^(?:\[\S+\] |slurmstepd\S*: )error: .*",
    r"^srun: error: .*",
    r"^Job \S+ failed .*",
)


def last_error(logs: Path) -> str | None:
    newest_first = sorted(logs.glob("*.log"), key=lambda path: -path.stat().st_mtime)
    tails = {path: _CLEAN_STOP.sub("", _tail(path)) for path in newest_first}
    for pattern in _ERRORS:
        for path, text in tails.items():
            if found := re.findall(pattern, text, re.MULTILINE):
                return f"{found[-1].removeprefix('letkf: ')}\n(from {path})"
    return None


def _tail(path: Path) -> str:
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - _TAIL_BYTES))
        return file.read().decode(errors="replace")
