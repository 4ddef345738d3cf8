"""The files of one analysis: members, their statistics, and the observations."""

from pathlib import Path

from letkf_mpi.analysis.step import Result
from letkf_mpi.analysis.update import PRODUCTS
from letkf_mpi.ensemble import Source
from letkf_mpi.netcdf.members import FileEnsemble
from letkf_mpi.netcdf.products import ProductWriter
from letkf_mpi.observations.output import write_observations
from letkf_mpi.observations.write_back import write_back
from letkf_mpi.parallel.team import Team
from letkf_mpi.parallel.transpose import Share


def product_writers(template: FileEnsemble, folder: Path) -> dict[str, ProductWriter]:
    """For `analyze`. A file is made at its first write, so only by the rank that it falls to."""
    return {kind: ProductWriter(template, folder / f"{kind}.nc", kind) for kind in PRODUCTS}


def finish(team: Team, folder: Path, result: Result, products: dict[str, ProductWriter]) -> None:
    with team.clock("write"):
        for product in products.values():
            product.close()
        if team.rank == Share(result.analysis.size, team.size).owner(1):
            layout = result.analysis.layout
            write_observations(folder / "observations.nc", result.table, result.columns(), layout)
            write_back(folder / "observations", result.table, result.columns())


def write_increments(
    team: Team, folder: Path, like: FileEnsemble, background: Source, result: Result
) -> None:
    """Each member's analysis minus background, for incremental updating."""
    folder.mkdir(exist_ok=True)
    with team.clock("write"):
        for member in Share(background.size, team.size).of(team.rank):
            writer = ProductWriter(like, folder / f"member{member + 1:04}.nc", "increment")
            for name in background.layout.analysed:
                writer.write(
                    name, result.analysis.read(member, name) - background.read(member, name)
                )
            writer.close()
