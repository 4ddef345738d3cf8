"""The files of one analysis: members, their statistics, and the observations."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path

import netCDF4
import numpy as np

from letkf_driver.results.ensemble_scores import score_columns
from letkf_mpi.analysis.task import Result
from letkf_mpi.analysis.update import PRODUCTS
from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.ensemble.store import EnsembleStore
from letkf_mpi.extensions.settings import FilterSettings
from letkf_mpi.observations.output import write_back, write_observations
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.parallel.round_robin import RoundRobin
from letkf_mpi.stores.files.members import FileStore
from letkf_mpi.stores.files.writing.products import ProductWriter
from letkf_mpi.stores.formats.dataset import writing
from letkf_mpi.text import write_csv

IMPACT_INPUTS = "impact_inputs.nc"


def product_writers(template: FileStore, folder: Path) -> dict[str, ProductWriter]:
    """For `analyze`. A file is made at its first write, so only by the rank that it falls to."""
    return {
        kind: ProductWriter(template, folder / f"{kind}.nc", kind.replace("_", " "))
        for kind in (*PRODUCTS, "background_spread")
    }


def finish(
    comm: Communicator, folder: Path, result: Result, products: dict[str, ProductWriter]
) -> None:
    with comm.timer("write"):
        scores = score_columns(comm, result)
        for product in products.values():
            product.close()
        if result.parameters:
            after = {name: one.analysis for name, one in result.parameters.items()}
            before = {name: one.background for name, one in result.parameters.items()}
            comm.on_root(partial(add_parameters, folder, result.analysis.layout, after, before))
        layout, columns = result.analysis.layout, result.columns() | scores
        write_observations(folder / "observations.nc", result.table, columns, layout, comm)
        write_back(folder / "observations", result.table, result.columns(), comm)


def add_parameters(
    folder: Path,
    layout: Layout,
    members: Mapping[str, np.ndarray],
    before: Mapping[str, np.ndarray] = {},
) -> None:
    """Their statistics stand beside those of the fields. Arrays are (member, value)."""
    for name, values in members.items():
        mean, units = values.mean(axis=0, dtype=float), layout.parameters[name].units
        statistics = {"mean": mean, "spread": values.astype(float).std(axis=0, ddof=1)}
        if name in before:
            statistics["increment"] = mean - before[name].mean(axis=0)
        dims = [f"{name.replace('/', '_')}_index"] * (len(mean) > 1)
        for kind, statistic in statistics.items():
            with writing(path := folder / f"{kind}.nc"), netCDF4.Dataset(path, "a") as file:
                axes = [file.createDimension(dim, len(mean)) for dim in dims]
                variable = file.createVariable(name, "f8", axes)
                variable[...] = statistic.reshape(variable.shape)
                variable.setncatts({"long_name": f"{name}: ensemble {kind}", "units": units or "1"})


def write_extensions(
    comm: Communicator, folder: Path, like: FileStore, result: Result, settings: FilterSettings
) -> None:
    """Collective: the files that only some settings ask for."""
    wanted = settings.diagnostics
    if not (result.estimates or wanted.weights or wanted.impact or wanted.next_sites):
        return
    from letkf_mpi.extensions.adaptive import estimates
    from letkf_mpi.extensions.diagnostics import impact, weights

    with comm.timer("write"):
        if result.estimates and comm.rank == 0:
            estimates.write_estimates(folder / "estimates.nc", result.estimates, like.layout)
            fields = estimates.entries(result.estimates, estimates.FIELD)
            _write_inflation(folder / "inflation.nc", like, fields)
        if wanted.weights:
            weights.write_weights(folder / "weights.nc", result)
        if wanted.impact:
            impact.write_inputs(comm, folder / IMPACT_INPUTS, result)
        if wanted.next_sites:
            _write_next_sites(comm, folder / "next_sites.csv", result.analysis, settings)


def _write_inflation(path: Path, like: FileStore, fields: dict[tuple, np.ndarray]) -> None:
    if not fields:
        return
    writer = ProductWriter(like, path, "inflation")
    for (name,), rho in fields.items():
        writer.write(name, rho)
    writer.close()
    with writing(path), netCDF4.Dataset(path, "a") as file:
        for (name,) in fields:
            file[name].units = "1"


def _write_next_sites(
    comm: Communicator, path: Path, analysis: EnsembleStore, settings: FilterSettings
) -> None:
    from letkf_mpi.extensions.diagnostics.next_sites import best_columns

    position = ("lon", "lat") if analysis.layout.space.spherical else "xy"
    rows = [("variable", "rank", *position, "spread")]
    for name, count in settings.diagnostics.next_sites.items():
        columns, spread = best_columns(comm, analysis, name, count, settings.localization)
        grid = analysis.layout.fields[name].grid
        found = np.column_stack([grid.x[columns], grid.y[columns], spread]).tolist()
        rows += [(name, str(rank), *row) for rank, row in enumerate(found, 1)]
    if comm.rank == 0:
        with writing(path):
            write_csv(path, rows)


def write_increments(
    comm: Communicator, folder: Path, like: FileStore, background: EnsembleStore, result: Result
) -> None:
    """Each member's analysis minus background, for incremental updating."""
    folder.mkdir(exist_ok=True)
    with comm.timer("write"):
        for member in RoundRobin(background.size, comm.size).of(comm.rank):
            writer = ProductWriter(like, folder / f"member{member + 1:04}.nc", "increment")
            for name in background.layout.analysed:
                writer.write(
                    name, result.analysis.read(member, name) - background.read(member, name)
                )
            writer.close()
