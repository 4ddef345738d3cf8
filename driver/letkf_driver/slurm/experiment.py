"""A config as the SLURM jobs see it: its kind, its members and its output folder."""

from dataclasses import dataclass

from msgspec.structs import replace

from letkf_driver.config.analysis import Config
from letkf_driver.config.document import Document
from letkf_driver.config.slurm import Slurm
from letkf_driver.cycling.settings import CycleConfig, External, read_config
from letkf_driver.cycling.storage.directory import claimed, cycles_done
from letkf_driver.results.folder import check_target
from letkf_driver.slurm.chain import Chain, Shape


@dataclass(frozen=True)
class SlurmExperiment:
    config: Config | CycleConfig
    slurm: Slurm
    chain: Chain

    @property
    def shape(self) -> Shape:
        return "analyze" if isinstance(self.config, Config) else self.slurm.shape

    @property
    def count(self) -> int:
        return 1 if isinstance(self.config, Config) else self.config.cycle.count

    @property
    def program(self) -> External | None:
        model = getattr(self.config, "model", None)
        return model if isinstance(model, External) else None

    def members(self) -> int:
        from letkf_mpi.stores.files.members import open_ensemble

        assert isinstance(self.config, CycleConfig)
        files, twin = self.config.ensemble, self.config.twin
        if files is None:
            assert twin and twin.members
            return twin.members
        return open_ensemble(replace(files, time=self.config.cycle.start or files.time)).size

    def prepare(self, overwrite: bool) -> int:
        """Refuse now what the first job would refuse tomorrow. Returns the cycles complete."""
        if isinstance(self.config, Config):
            check_target(self.chain.output, overwrite, "summary.json")
            return 0
        with claimed(self.config, overwrite):
            return cycles_done(self.chain.output)


def read_experiment(document: Document) -> SlurmExperiment:
    cycles = not {"model", "cycle"}.isdisjoint(map(str.lower, document.data))
    config = read_config(document) if cycles else document.parse(Config)
    slurm = config.slurm or Slurm()
    experiment = SlurmExperiment(
        config, slurm, Chain(config.output.directory, cluster=slurm.cluster)
    )
    if not experiment.program:
        only = 'applies only to cycling with model.name = "external"'
        if experiment.slurm.shape == "array":
            document.refuse(("slurm", "shape"), f'= "array" {only}')
        if experiment.slurm.members != Slurm().members:
            document.refuse(("slurm", "members"), only)
    return experiment
