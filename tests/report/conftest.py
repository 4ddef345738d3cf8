"""One small analysis and one small run, which tests copy before they change them."""

import netCDF4
import numpy as np
import pandas as pd
import pytest

from letkf_driver.config.analysis import Config
from letkf_driver.config.document import Document
from letkf_driver.single_analysis import analyze_files
from letkf_mpi.parallel.communicator import Communicator
from program import CONFIG
from report.pages import MARKUP, twin


@pytest.fixture(scope="session")
def analysed(tmp_path_factory):
    """Members and truth are drawn alike, so the ensemble is reliable. Names are full of markup."""
    folder, rng = tmp_path_factory.mktemp("case") / "<i>case", np.random.default_rng(0)
    folder.mkdir()
    axes = {"level": [900, 500, 200], "lat": np.arange(-80, 81, 5), "lon": np.arange(0, 360, 5)}
    truth, *members = rng.normal(280, 1, (10, *map(len, axes.values())))
    for number, member in enumerate(members):
        with netCDF4.Dataset(folder / f"mem{number}.nc", "w") as file:
            for name, values in axes.items():
                file.createDimension(name, len(values))
                file.createVariable(name, "f8", name)[:] = values
            file["level"].units = "hPa"
            file.createVariable("t", "f4", tuple(axes))[:] = member
            file["t"].units = "K"
            file.createVariable("q<b>", "f4", tuple(axes)[1:])[:] = member[0]
            file["q<b>"].units = MARKUP
    index = np.unravel_index(rng.choice(truth.size, 4000, replace=False), truth.shape)
    table = pd.DataFrame({name: np.array(axes[name])[at] for name, at in zip(axes, index)})
    table = table.assign(variable="t", value=rng.normal(truth[index], 1), error=1.0, type="sonde")
    table.loc[:199, "type"] = MARKUP
    table.loc[:199, "value"] += 3
    table.loc[200:249, "error"] = 0
    table.to_csv(folder / "obs.csv", index=False)
    (folder / "letkf.toml").write_text(CONFIG)
    overrides = [
        'ensemble.variables=["t", "q<b>"]',
        "localization.horizontal_km=600",
        "localization.vertical=0.3",
        "diagnostics.sensitivity=true",
    ]
    analyze_files(Communicator(), Document(folder / "letkf.toml", overrides).parse(Config), False)
    return folder / "analysis"


@pytest.fixture(scope="session")
def paused(tmp_path_factory):
    """After 40 cycles of 60."""
    learning = 'inflation.adaptive="omb2"', 'adaptive.errors=["*"]'
    return twin(tmp_path_factory.mktemp("twin"), *learning, until=40)
