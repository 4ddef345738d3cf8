"""The stiffness of the flow through pseudo-time is beta = tr(Pb) / tr(R)."""

import numpy as np
from matplotlib.figure import Figure

from letkf_driver.cycling.settings import CycleConfig
from letkf_driver.reproduce.plot import bars
from letkf_driver.reproduce.study import Findings
from letkf_driver.sweep import runs


def measure(config: CycleConfig) -> runs.Series:
    series = runs.measure(config)
    ratio = series["background_spread_observed"] / series["observation_error"]
    beta = config.inflation.multiplicative * ratio**2
    return series | {"beta": beta, "stiff": 1.0 * (beta > 1)}


def draw(figure: Figure, findings: Findings) -> None:
    errors, stiffness = figure.subplots(1, 2)
    bars(errors, findings)
    for row, one in enumerate(findings.results.values()):
        if one.config.analysis.method == "letkf":
            beta = np.sort(one.stacked("beta"), axis=None)
            label = f"every {one.config.cycle.interval}"
            stiffness.plot(beta, np.linspace(0, 1, len(beta)), color=f"C{row}", label=label)
    stiffness.axvline(1, color="black", ls=":", label="stiff beyond here")
    stiffness.set(xscale="log", xlabel="tr(Pb) / tr(R)", ylabel="share of cycles below")
    stiffness.legend()
