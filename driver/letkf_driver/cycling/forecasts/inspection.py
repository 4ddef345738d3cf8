"""Whether a program's output is a forecast, and what to say if it is not."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from letkf_driver.cycling.forecasts.program import error_lines, tail
from letkf_driver.cycling.forecasts.runner import lost
from letkf_mpi.errors import InputError, LetkfError
from letkf_mpi.netcdf.catalog import Catalog
from letkf_mpi.netcdf.clock import SAME_TIME
from letkf_mpi.netcdf.members import FileEnsemble, Group
from letkf_mpi.netcdf.writing.states import redate
from letkf_mpi.times import to_text

log = logging.getLogger("letkf")

_OWN_LOGS = "*.log", "log*", "*.err", "*.out", "*.output", "rsl.error.*", "STDERR*"


def inspect(start: FileEnsemble, member: int, output: Group, times: Sequence[float]) -> str | None:
    """What is wrong with the forecast of a member of `start`, if anything."""
    try:
        stood_still = _set_clock(start, output, times)
        for time in times:
            with start, start.with_files([output], time) as result:
                for name in result.layout.analysed:
                    values = result.read(0, name)
                    if stood_still or not np.isfinite(values).all():
                        before = start.read(member, name)
                        if complaint := lost(name, before, values):
                            return complaint
                        stood_still = stood_still and np.array_equal(before, values, True)
    except InputError as error:
        return str(error)
    if stood_still:
        log.warning("the model's output has the time and the values of its input: it made no step")
    return None


def _set_clock(start: FileEnsemble, output: Group, times: Sequence[float]) -> bool:
    """A program that changes a copy of its input need not change the time. Whether it did not."""
    with Catalog(output, start.survey.settings) as catalog:
        held = catalog.all_times
    if len(held) == len(times) == 1 and abs(held[0] - (start.time or 0)) < SAME_TIME:
        redate(start, output, times[0])
        return True
    if len(held) < len(times) > 1:
        raise InputError(f"{output[0]}: holds {len(held)} of the window's {len(times)} times")
    for time in times if held else ():
        if min(abs(np.array(held) - time)) >= SAME_TIME:
            last, due = (to_text(one, start.layout.calendar) for one in (max(held), time))
            raise InputError(
                f"its output ends at {last}, and does not hold {due}. See that the model starts "
                "from its input, runs for {seconds}, and writes its state at the end"
            )
    return False


def failure(complaint: str, folder: Path, record: Path, since: int) -> LetkfError:
    """With the model's last words: those in `record` from byte `since`, or in a log of its own."""
    with record.open("rb") as file:
        file.seek(since)
        while (line := file.readline()).startswith(b"$ "):  # the commands
            since += len(line)
    ending = tail(record, since)
    text = f"{complaint}. It ran in {folder}, and "
    text += f"{record} ends:\n{ending}" if ending else f"wrote nothing to {record}"
    if not error_lines(record, since):
        own = (path for pattern in _OWN_LOGS for path in sorted(folder.glob(pattern)))
        told = (f"\n{p} says:\n{lines}" for p in own if p.is_file() and (lines := error_lines(p)))
        text += next(told, "")
    return LetkfError(text)
