"""Additive noise where echo is observed, after Dowell and Wicker (2009).

member += weight(distance to the echo) * size * (smooth noise - its mean over the members)
"""

from dataclasses import replace
from functools import cache

import numpy as np

from letkf_mpi import notices
from letkf_mpi.analysis.settings import Rules
from letkf_mpi.analysis.task import Result
from letkf_mpi.ensemble.distributed import DistributedEnsemble
from letkf_mpi.ensemble.subdomain import Subdomain
from letkf_mpi.errors import InputError
from letkf_mpi.extensions.chain import Analyze, Task
from letkf_mpi.extensions.model_error.nearness import TAPER, nearness, places_above, rows_of
from letkf_mpi.extensions.model_error.noise import Noise, blocks_of, generators, of_noise
from letkf_mpi.observations.quality.checks import screen

_ROOM = 0.9
"""The share of its distance from a bound that noise may take from a member. A transform such as
the logarithm needs it to stay inside."""


def around(analyze: Analyze, task: Task) -> Result:
    settings, layout = task.settings.model_error.noise, task.background.layout
    assert settings
    for name in settings.size.keys() & layout.parameters.keys():
        raise InputError(f"model_error.noise.size.{name} does not apply: {name} is a parameter")
    places, sizes = _echo(task, settings.above), layout.with_nests(settings.size)
    # Separate runs of `letkf analyze` all have cycle 0, and differ in their time.
    key = task.cycle, round(task.background.time or 0) % 2**63, 1

    @cache
    def weight_at(subdomain: Subdomain) -> np.ndarray:
        taper = settings.taper or TAPER * settings.length
        return nearness(subdomain.grid, subdomain.columns, places, taper)

    def add(forecast: DistributedEnsemble) -> None:
        for name in sizes.keys() & forecast.names:
            field, members = layout.fields[name], forecast.field(name)
            subdomain = forecast.subdomains[field.grid]
            rules = task.settings.variables.get(name, Rules()).within(field.limits)
            noise, weight = Noise(field, settings.length, settings.vertical), weight_at(subdomain)
            rngs = generators(layout.outer(name), task.settings.analysis.seed, len(members), *key)
            draws = of_noise(noise, rngs, subdomain, np.array(sizes[name]), weight)
            for columns in blocks_of(subdomain):
                if weight[columns].any():
                    drawn, values = draws(columns), members[:, columns]
                    change = _within(rules, values, drawn - sum(drawn) / len(drawn))
                    np.copyto(values, (values + change).astype(field.dtype), where=change != 0)
                    forecast.workspace.release()

    window = replace(task.window, model_error=(*task.window.model_error, add))
    return analyze(replace(task, window=window))


def _echo(task: Task, above: dict[str, float]) -> np.ndarray:
    """Collective: the (x, y) of the observations that draw noise.

    The background check has no say, for it would reject just the storms that the members lack.
    """
    comm, table = task.comm, task.window.screen(task.table)
    for name in above:
        rows, named = zip(*comm.allgather((len(table), rows_of(table, name).any())))
        if any(rows) and not any(named):
            notices.warn(
                "noise_without_observations",
                "model_error.noise.above: no observation has the variable or type {name}, so it "
                "draws no noise",
                name=name,
            )
    with notices.collect():  # the analysis raises them
        table = screen(table, task.settings.quality, task.background.layout, comm)
    return places_above(comm, table, above)


def _within(rules: Rules, members: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Where a member would pass a bound, all changes at that point shrink alike, and so still sum
    to zero. There is none where any member is missing."""
    low, high = rules.bounds
    low, high = low if rules.min is None else rules.min, high if rules.max is None else rules.max
    room = np.maximum(np.where(change < 0, members - low, high - members), 0)
    share = np.divide(_ROOM * room, np.abs(change), out=np.ones_like(change), where=change != 0)
    return change * np.nan_to_num(np.minimum(share.min(axis=0), 1))
