"""`letkf perturb` from start to end: read the states, perturb them, and write the members."""

import json
import logging
import shlex
import shutil
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from letkf_driver import console
from letkf_driver.guess.files import PERTURBED
from letkf_driver.guess.left_out import by_reason, shortlist
from letkf_driver.perturbing import methods
from letkf_driver.perturbing.boundaries import write_boundaries
from letkf_driver.perturbing.draws import series_weights
from letkf_driver.perturbing.members import Perturbation, fill, spread_of
from letkf_driver.perturbing.options import PerturbOptions, describe
from letkf_driver.perturbing.places import observed_places
from letkf_driver.perturbing.plan import MAY_BE_STATE, FieldPlan
from letkf_driver.perturbing.states import Series, SourceState, states_in
from letkf_driver.results.folder import check_target, staged
from letkf_mpi import notices
from letkf_mpi.cf.time import to_text
from letkf_mpi.ensemble.constraints import Constraints
from letkf_mpi.ensemble.distributed import DistributedEnsemble
from letkf_mpi.ensemble.limits import Limits
from letkf_mpi.ensemble.settings import EnsembleFiles
from letkf_mpi.ensemble.stack import stacks_of
from letkf_mpi.ensemble.workspace import Workspace
from letkf_mpi.errors import InputError
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.stores.files.members import FileStore
from letkf_mpi.stores.files.writing.members import MemberWriter

log = logging.getLogger("letkf")

FORMAT_VERSION = 1
MEMORY_BYTES = 256e6
"""A rank whose part of the states and members is larger keeps it in a temporary file."""


def make_ensemble(
    comm: Communicator, options: PerturbOptions, target: Path, overwrite: bool
) -> None:
    """Collective."""
    paths = options.files.paths()
    paths = [*paths, *(options.near.paths() if options.near else ())]
    paths += [options.boundary] if options.boundary else []
    comm.on_root(lambda: check_target(target, overwrite, PERTURBED, paths, "--output"))
    plan, settings, states, weights = _survey(comm, options)
    last, series = states[-1], len(states) > 1
    places = observed_places(comm, options, settings, last.files)
    with (
        staged(comm, target, overwrite) as folder,
        console.progress(comm, "Perturbing") as progress,
    ):
        known = _load(comm, Series(states), options.members, folder)
        if series:
            made = methods.by_series(options, plan, known, weights)
        else:
            made = methods.by_noise(options, plan, last.files, known, places) if plan.free else {}
        bounds = {n: one.rules.within(Limits(*one.bounds)) for n, one in made.items()}
        constraints = Constraints.of(known.layout, plan.rules | bounds)
        copies = _copies(comm, last, options.members, folder / "state")
        members = DistributedEnsemble(comm, copies, known.layout, known.subdomains, known.workspace)
        fill(members, known, weights.argmax(axis=1), made, constraints, progress)
        parameters = _parameters(known, made, constraints, options.members)
        methods.warn_if_kept_positive(comm, plan, made)
        spread = {
            name: float(np.sqrt(parameters[name].var(axis=0, ddof=1, dtype=float).mean()))
            if name in parameters
            else spread_of(members, name)
            for name in plan.rules
        }
        if not any(spread.values()):
            cause = (
                "its states are all alike" if series else "give a --size in the variables' units"
            )
            raise InputError(f"{options.files}: the members would not differ; {cause}")
        _write(members, parameters, MemberWriter(copies, _targets(copies, folder)))
        if options.boundary:
            written = copies.with_files(_targets(copies, folder), copies.time)
            write_boundaries(comm, written, options.boundary, folder / "state")
        note = _note(options, plan, last, spread)
        comm.on_root(lambda: _finish(folder, note))
    _report(plan, known, note)
    if (form := plan.found.profile.boundary) and not options.boundary:
        log.info("If the model has a %s, --boundary gives each member its own", form.file)
    valid = f", valid at {note['time']}" if note["time"] else ""
    log.info("Wrote %d members in %s%s", options.members, shlex.quote(str(target)), valid)


def _survey(
    comm: Communicator, options: PerturbOptions
) -> tuple[FieldPlan, EnsembleFiles, list[SourceState], np.ndarray]:
    """Collective: the plan, its settings, the states used, and their (member, state) weights."""
    sections, found = describe(options)
    with notices.collect():  # they are raised again, for all the fields that are written
        states = states_in(sections.ensemble, options.time, comm)
    plan = FieldPlan.of(options, sections, found, states[-1], len(states) > 1)
    settings = plan.settings(sections.ensemble)
    with notices.collect() as raised:
        states = states_in(settings, options.time, comm)
    for notice in raised:  # a derived field needs no other to be perturbed with it
        if notice.code != "restart_variable_left_out" or notice.values["name"] in plan.free:
            notices.emit(notice)
    plan = plan.across(states[-1].files)
    found.warn_of_unused_files()
    for name in found.refusals if not options.named else ():
        if name in (found.state or found.settings.variables):
            cause = found.refusals[name]
            notices.warn("field_not_perturbed", "{name} is left. {cause}", name=name, cause=cause)
    if len(states) == 1:
        return plan, settings, states, np.ones((options.members, 1))
    methods.refuse_noise(options, len(states))
    about = "the last" if options.recentre else "their mean"
    log.info("A series of %d states, about %s", len(states), about)
    weights = series_weights(len(states), options.members, options.seed)
    used = np.flatnonzero(weights.any(axis=0))
    return plan, settings, [states[n] for n in used], weights[:, used]


def _load(comm: Communicator, states: Series, members: int, scratch: Path) -> DistributedEnsemble:
    layout = states.layout
    size = (states.size + members) * sum(stack.member_bytes for stack in stacks_of(layout))
    workspace = Workspace(scratch if size / comm.size > MEMORY_BYTES else None)
    return DistributedEnsemble.evenly(comm, states, workspace=workspace)


def _copies(comm: Communicator, state: SourceState, members: int, scratch: Path) -> FileStore:
    """Collective: an ensemble whose members are all that state."""
    paths = comm.on_root(lambda: state.alone(scratch).paths(0))
    return FileStore(state.files.survey, [paths] * members, 1, state.files.time)


def _parameters(
    states: DistributedEnsemble, made: Mapping[str, Perturbation], kept: Constraints, members: int
) -> dict[str, np.ndarray]:
    """Collective: each as (member, value)."""
    found = {}
    for name, field in states.layout.parameters.items():
        last = methods.values_of(states, name)[-1]
        values = made[name](slice(0, 1), last) if name in made else np.repeat([last], members, 0)
        found[name] = values[:, 0].astype(field.dtype)
        kept.apply({name: found[name]}, {name: last}.__getitem__)
    return found


def _targets(copies: FileStore, folder: Path) -> list[tuple[Path, ...]]:
    """member001.nc and so on, or folders member001/ if the state has several files."""
    digits = max(3, len(str(copies.size)))
    homes = [folder / f"member{member + 1:0{digits}}" for member in range(copies.size)]
    if len(copies.paths(0)) > 1:
        return [copies.with_files([copies.paths(0)], None).paths_in(home)[0] for home in homes]
    return [(home.with_suffix(copies.suffix),) for home in homes]


def _write(
    members: DistributedEnsemble, parameters: Mapping[str, np.ndarray], writer: MemberWriter
) -> None:
    members.write(writer, parameters)
    for name, count in sum(members.comm.allgather(writer.clipped), Counter[str]()).items():
        notices.warn(
            "perturbation_clipped",
            "{field}: {count} values beyond its packing or valid range were clipped",
            field=name,
            count=count,
        )


def _note(
    options: PerturbOptions, plan: FieldPlan, last: SourceState, spread: dict[str, float]
) -> dict:
    """What `perturbed.json` holds. It accounts for every field."""
    time, calendar = last.files.time, last.files.layout.calendar
    still = [name for name, size in spread.items() if not size]
    derived = {name: own.follows for name, own in plan.rules.items() if name not in plan.free}
    return {
        "format_version": FORMAT_VERSION,
        "files": list(options.files.patterns),
        "time": None if time is None else to_text(time, calendar),
        "seed": options.seed,
        "spread": {name: size for name, size in spread.items() if size},
        "derived": {name: text for name, text in derived.items() if name not in still},
        "left": dict.fromkeys(still, "they are uniform, or have no room within their bounds")
        | plan.left,
    }


def _finish(folder: Path, note: dict) -> None:
    shutil.rmtree(folder / "state", ignore_errors=True)
    (folder / PERTURBED).write_text(json.dumps(note, indent=1) + "\n")


def _report(plan: FieldPlan, states: DistributedEnsemble, note: dict) -> None:
    rows = [("variable", "spread", "units", "derived from")]
    for name, size in note["spread"].items():
        sources = plan.rules[name].reads_after("follows")
        rows.append((name, size, states.layout.field(name).units, ", ".join(sources)))
    log.info("\n%s\n", console.table([row[: 4 if note["derived"] else 3] for row in rows]))
    for reason, names in by_reason(note["left"]).items():
        listed = ", ".join(names) if reason == MAY_BE_STATE else shortlist(names)
        log.info("Left as they are, since %s: %s", reason, listed)
