"""`letkf perturb` from start to end: read the states, perturb them, and write the members."""

import json
import logging
import shlex
import shutil
from pathlib import Path

from letkf_driver import console
from letkf_driver.guess.files import PERTURBED
from letkf_driver.perturbing.members import write_members
from letkf_driver.perturbing.methods import by_noise, by_series
from letkf_driver.perturbing.options import PerturbOptions, describe
from letkf_driver.perturbing.states import SourceState, states_in
from letkf_driver.results.folder import check_target, staged
from letkf_mpi.analysis.settings import Rules
from letkf_mpi.cf.time import to_text
from letkf_mpi.errors import InputError
from letkf_mpi.parallel.communicator import Communicator

log = logging.getLogger("letkf")

FORMAT_VERSION = 1


def make_ensemble(
    comm: Communicator, options: PerturbOptions, target: Path, overwrite: bool
) -> None:
    check_target(target, overwrite, PERTURBED, options.files.paths(), "--output")
    described = describe(options)
    *_, last = states = states_in(described.ensemble, options.time)
    time, calendar = last.files.time, last.files.layout.calendar
    rules = _rules(last, described.variables)
    series = len(states) > 1
    made = by_series(options, states, rules) if series else by_noise(options, last, rules)
    if not (fields := [one for one in made if one.varies]):
        cause = "its states are all alike" if series else "give a --size in the variables' units"
        raise InputError(f"{options.files}: the members would not differ; {cause}")

    with (
        staged(comm, target, overwrite) as folder,
        console.progress(comm, "Perturbing") as progress,
    ):
        write_members(last.alone(folder / "state"), fields, options.members, folder, progress)
        shutil.rmtree(folder / "state", ignore_errors=True)
        note = {
            "format_version": FORMAT_VERSION,
            "files": list(options.files.patterns),
            "time": None if time is None else to_text(time, calendar),
            "seed": options.seed,
            "spread": {one.field.name: one.spread for one in fields},
        }
        (folder / PERTURBED).write_text(json.dumps(note, indent=1) + "\n")
    rows = [(one.field.name, one.spread, one.field.units) for one in fields]
    log.info("\n%s\n", console.table([("variable", "spread", "units"), *rows]))
    valid = f", valid at {note['time']}" if note["time"] else ""
    log.info("Wrote %d members in %s%s", options.members, shlex.quote(str(target)), valid)


def _rules(state: SourceState, given: dict[str, Rules]) -> dict[str, Rules]:
    """For each field: the user's, and where those give no bound, the model's own."""
    with state.files:
        for name in given:
            state.files.catalog(state.member).require(name, purpose=", which [variables] names")
    entries = state.files.survey.entries.items()
    return {name: given.get(name, Rules()).within(entry.bounds) for name, entry in entries}
