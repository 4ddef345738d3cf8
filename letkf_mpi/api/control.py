"""A control run in the Python API: `control={"background": dataset}`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import xarray as xr

from letkf_mpi.analysis.task import DeterministicRun, Result
from letkf_mpi.analysis.window import Window
from letkf_mpi.api.arguments import Region
from letkf_mpi.api.arrays import variables_of
from letkf_mpi.api.members import RegionStore
from letkf_mpi.api.regions import Decomposition
from letkf_mpi.api.settings import Call
from letkf_mpi.errors import InputError
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.settings import Files
from letkf_mpi.stores.files.variables import STALE_WHEN_WRITTEN


def split_control(sections: Mapping[str, Any]) -> tuple[xr.Dataset | None, dict[str, Any]]:
    """The control's Dataset, if there is one, and the settings without it."""
    if (section := sections.get("control")) is None:
        return None, dict(sections)
    rest = dict(section) if isinstance(section, Mapping) else {}
    background = rest.pop("background", None)
    if isinstance(section, xr.Dataset) or not isinstance(background, xr.Dataset) or "file" in rest:
        raise InputError('in Python, give the control as control={"background": xarray.Dataset}')
    return background, {**sections, "control": rest | {"file": Files(())}}


def as_one_member(control: xr.Dataset, part: xr.Dataset, along: str) -> xr.Dataset:
    """The ensemble's Dataset, with the control as its only member."""
    if along in control.dims:
        raise InputError(f"the control has the members' dimension, {along}: give one state")
    for name in set(control.indexes) & set(part.indexes):
        if not control.indexes[name].equals(part.indexes[name]):
            raise InputError(f"the control's {name} is not that of the members")
    variables = {}
    for name, ours in part.variables.items():
        if along in ours.dims and name in control.variables and name != along:
            sizes = {dim: size for dim, size in ours.sizes.items() if dim != along}
            if dict((theirs := control.variables[name]).sizes) != sizes:
                raise InputError(
                    f"the control's {name} has sizes {dict(theirs.sizes)}, and a member's {sizes}"
                )
            variables[name] = theirs.set_dims(ours.dims).copy(deep=False)
            variables[name].attrs = ours.attrs | theirs.attrs
    return part.drop_dims(along).assign(variables)


def control_run(
    comm: Communicator,
    control: xr.Dataset,
    region: Region,
    members: RegionStore,
    call: Call,
    window: Window,
) -> DeterministicRun:
    """Collective. `control` is from `as_one_member`."""
    along, names = str(call.ensemble.member_dimension), members.layout.fields
    if lacking := [name for name in (*names, *members.layout.parameters) if name not in control]:
        raise InputError(f"the control lacks {', '.join(lacking)}, which the members have")
    region = {dim: index for dim, index in region.items() if dim != along}
    parts = Decomposition(comm, variables_of(control), region, along)
    store = RegionStore.of(parts, control.attrs, call.ensemble, list(names))
    slots = [store.at(slot.time) for slot in window.slots]
    return DeterministicRun(store, replace(window, slots=slots), store.writer())


def analysed_control(control: xr.Dataset | None, result: Result, along: str) -> xr.Dataset | None:
    """The control's Dataset with its analysed values, if it was updated."""
    if control is None or not isinstance(store := result.deterministic.get("control"), RegionStore):
        return None
    analysed = {}
    for name in store.layout.analysed:
        before = control.variables[name]
        analysed[name] = before.copy(
            data=store.part[name].squeeze(along).transpose(*before.dims).data
        )
        for stale in STALE_WHEN_WRITTEN:
            analysed[name].attrs.pop(stale, None)
    return control.assign(analysed)
