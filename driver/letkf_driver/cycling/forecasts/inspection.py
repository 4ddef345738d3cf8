"""Checks of an external model's output: its files, times and values; and the error if it failed."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from letkf_driver.cycling.forecasts.program import error_lines, tail
from letkf_driver.cycling.forecasts.runner import lost
from letkf_mpi import notices
from letkf_mpi.cf.time import to_text
from letkf_mpi.errors import InputError, LetkfError
from letkf_mpi.stores.files.catalog import Catalog
from letkf_mpi.stores.files.members import FileStore, Group
from letkf_mpi.stores.files.times import SAME_TIME
from letkf_mpi.stores.files.writing.states import redate

_OWN_LOGS = "*.log", "log*", "*.err", "*.out", "*.output", "rsl.error.*", "STDERR*"


@dataclass
class OutputCheck:
    """Checks each output of one model, and remembers how that model treats the time."""

    sets_time: bool = False
    """Whether the program has been seen to set it. If not, it may change a copy of its input and
    leave the time to us."""
    warned: bool = False

    def __call__(
        self, start: FileStore, member: int, output: Group, times: Sequence[float], call: str
    ) -> str | None:
        """What is wrong with the forecast of a member of `start`, if anything."""
        try:
            with start, Catalog(output, start.survey.settings) as catalog:
                _check_order(start.catalog(member), catalog)
                held = catalog.all_times
            same_time = (
                len(held) == len(times) == 1 and abs(held[0] - (start.time or 0)) < SAME_TIME
            )
            if same_time and self.sets_time:
                return "its output has the time of its input, unlike the model's earlier outputs"
            if same_time:
                redate(start, output, times[0])
            else:
                _check_times(start, output, held, times)
                self.sets_time = bool(held)
            stood_still = _check_values(start, member, output, times, same_time or not held)
        except InputError as error:
            return str(error)
        if stood_still and not self.warned:
            notices.warn(
                "model_made_no_step",
                "{call}: the output has the values of the input: the model made no step",
                call=call,
            )
            self.warned = True
        return None


def _check_order(given: Catalog, output: Catalog) -> None:
    """Each file is told by the variables that no other of the member's has."""
    kinds = Counter(name for file in given.files for name in file.variables)
    owners = {name: file for file in given.files for name in file.variables if kinds[name] == 1}
    for own, file in zip(given.files, output.files):
        like = [owners[name] for name in file.variables if name in owners]
        if like and own not in like:
            raise InputError(
                f"the output that was taken for {own.path.name} holds the variables of "
                f"{like[0].path.name}. List model.output in the order of the member's files"
            )


def _check_values(
    start: FileStore, member: int, output: Group, times: Sequence[float], suspect: bool
) -> bool:
    """Refuse lost values. If the step is `suspect`, returns whether none has changed."""
    for time in times:
        with start, start.with_files([output], time) as result:
            for name in (*result.layout.analysed, *result.layout.parameters):
                values = result.read(0, name)
                if suspect or not np.isfinite(values).all():
                    before = start.read(member, name)
                    if complaint := lost(name, before, values):
                        raise InputError(complaint)
                    suspect = suspect and np.array_equal(before, values, True)
    return suspect


def _check_times(
    start: FileStore, output: Group, held: list[float], times: Sequence[float]
) -> None:
    if len(held) < len(times) > 1:
        raise InputError(f"{output[0]}: holds {len(held)} of the window's {len(times)} times")
    for time in times if held else ():
        if min(abs(np.array(held) - time)) >= SAME_TIME:
            last, due = (to_text(one, start.layout.calendar) for one in (max(held), time))
            raise InputError(
                f"its output ends at {last}, and does not hold {due}. See that the model starts "
                "from its input, runs for {seconds}, and writes its state at the end"
            )


def failure(complaint: str, folder: Path, record: Path, since: int) -> LetkfError:
    """The error, with the end of the log `record` from byte `since`, or of the model's own log."""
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
