"""States against observations: as the analysis recorded them, or through its H again."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from letkf_driver.cycling.twin.reports import errors
from letkf_driver.report.observation_table import read_table
from letkf_driver.verification.groups import Grouping
from letkf_driver.verification.samples import RowScores, ScoredSample
from letkf_driver.verification.stored import StateKey, StoredResult, StoredState
from letkf_mpi import notices
from letkf_mpi.analysis.observe import Observer
from letkf_mpi.analysis.window import Window
from letkf_mpi.ensemble.distributed import DistributedEnsemble
from letkf_mpi.ensemble.store import EnsembleStore
from letkf_mpi.errors import InputError
from letkf_mpi.observations.table import ObservationTable, Status, concatenate
from letkf_mpi.parallel.communicator import Communicator

IDENTITY = ["variable", "type", "station", "x", "y", "level", "time"]
"""Rows of two runs are the same observation if they agree in these."""


class AnalysedRows(NamedTuple):
    """The observations of one result's analysis at one time."""

    result: StoredResult
    time: float
    recorded: pd.DataFrame
    """observations.nc"""
    table: ObservationTable
    """The config's, for its operators, as quality control left it."""


def against_observations(
    analyses: Sequence[AnalysedRows], grouping: Grouping, within: float, thresholds: bool
) -> Iterator[ScoredSample]:
    """On the rows that every run used. A stored state meets those `within` its time."""
    each = [_scored(one, within, thresholds) for one in analyses]
    keys = [_keys(rows) for rows, _ in each]
    common = keys[0][np.all([keys[0].isin(other) for other in keys], axis=0)]
    if not len(common):
        return
    scores: dict[StateKey, RowScores] = {}
    values, assimilated = {}, np.zeros(len(common), bool)
    for analysis, key, (rows, own) in zip(analyses, keys, each):
        at = key.get_indexer(common)
        scores |= {name: one.take(at) for name, one in own.items()}
        values[analysis.result.name] = rows.value.to_numpy()[at]
        assimilated |= rows.status.to_numpy()[at] == Status.ASSIMILATED.value
    rows = rows.iloc[at].reset_index(drop=True)
    rows["use"] = np.where(assimilated, "assimilated", "monitored")
    for name, these in rows.groupby("variable", observed=True).indices.items():
        rows.loc[these, "level"] = grouping.level(str(name), rows.level.to_numpy()[these])
    yield ScoredSample(analysis.time, rows, scores, values)


def _scored(
    analysis: AnalysedRows, within: float, thresholds: bool
) -> tuple[pd.DataFrame, dict[StateKey, RowScores]]:
    """The rows that one analysis used, and each of its run's states against them."""
    result, time, recorded, table = analysis
    used = np.flatnonzero(recorded.status <= Status.MONITORED.value)
    rows, scores = recorded.iloc[used], {}
    table = table.take(used)
    near = np.abs(rows.time.to_numpy() - time) <= within
    table = table.reject(~near | table.has_hx, Status.OUTSIDE_WINDOW)
    for key, state in result.states(time).items():
        if key.state not in ("background", "analysis"):
            scores[key] = _through_h(state, table, time)
            continue
        # The analysis took each row at its own time, or as its file supplied it.
        scores[key] = own = _recorded(rows, key.state, result.template.size)
        if (thresholds or np.isnan(own.crps).all()) and not state.spread:
            again = _through_h(state, table, time)
            lacking = {"crps": again.crps, "rank": again.rank} if np.isnan(own.crps).all() else {}
            scores[key] = replace(own, members=again.members, **lacking)  # type: ignore[arg-type]
    return rows, scores


def _recorded(rows: pd.DataFrame, state: str, size: int) -> RowScores:
    mean, spread, crps, rank = (
        np.asarray(rows.get(f"{state}_{name}", np.full(len(rows), np.nan)), float)
        for name in ("mean", "spread", "crps", "rank")
    )
    return RowScores(mean - rows.value.to_numpy(), spread**2, crps, rank, size)


def _through_h(state: StoredState, table: ObservationTable, time: float) -> RowScores:
    members = observe(state.members, table)
    if state.as_mean:
        members = members.mean(axis=0, keepdims=True)
    return RowScores.of(members, table.value, table.error, time)


def observe(store: EnsembleStore, table: ObservationTable) -> np.ndarray:
    """(member, row): H of every member, whatever a row's time; NaN for rows out of use."""
    if not table.in_use.any():
        return np.full((store.size, len(table)), np.nan)
    for some in Window().periods(store, table):  # one state gives only the span that it holds
        other = some.rows[~(some.covered & np.isclose(some.weight(0), 1))]
        table = table.reject(np.isin(np.arange(len(table)), other), Status.OUTSIDE_WINDOW)
    ensemble = DistributedEnsemble.evenly(Communicator(), store)
    observer = Observer(ensemble, replace(table, time=np.full(len(table), np.nan)), Window())
    return np.where(observer.table.in_use, observer(ensemble), np.nan)


def as_analysed(result: StoredResult, time: float) -> AnalysedRows:
    recorded = read_table(result.folders[time] / "observations.nc")
    recorded["time"] = recorded.get("time", pd.Series(np.nan, recorded.index)).fillna(time)
    table = result.read_observations(time)
    names, status = recorded.variable.to_numpy(object), recorded.status.to_numpy(np.int8).copy()
    if len(table) < len(recorded) and getattr(result.config, "twin", None):
        made = recorded.iloc[len(table) :]  # by a twin's networks, and in no file
        twins = ObservationTable.of(names[len(table) :], x=0, value=made.value, error=1)
        twins = replace(twins, set=twins.set + len(result.config.observations))
        status[len(table) :][_without_h(result, made.variable)] = Status.UNKNOWN_VARIABLE.value
        table = concatenate([table, twins]) if len(table) else twins
    if not np.array_equal(table.variable.strings(), names):
        raise InputError(
            f"{result.folders[time]} was made from other observations than the config's files "
            "now hold. Put those back, or run it again"
        )
    columns = {name: recorded[name].to_numpy() for name in ("x", "y", "level", "value", "error")}
    table = replace(table, status=status, **columns)
    return AnalysedRows(result, time, recorded, table)


def _without_h(result: StoredResult, names: pd.Series) -> np.ndarray:
    """A twin's rows that observe more than a model variable at a level: their H was not kept."""
    layout, networks = result.template.layout, result.config.twin.networks  # type: ignore[union-attr]
    plain = set(layout.fields)
    for one in networks:
        placed = one.heights or one.columns or one.radar
        plain -= set(errors(one.error, layout) if placed else one.operators)
    if lacking := sorted(set(names) - plain):
        notices.warn(
            "twin_rows_unscored",
            "the twin's observations of {variables} score backgrounds and analyses alone. Score "
            "forecasts against its truth",
            variables=", ".join(lacking),
        )
    return names.isin(lacking).to_numpy()


def _keys(rows: pd.DataFrame) -> pd.Index:
    """A number for each row, by which another run's rows are matched. Repeats pair in order."""
    rounded = rows[IDENTITY].astype(dict.fromkeys(("x", "y", "level"), np.float32))
    hashes = pd.util.hash_pandas_object(rounded, index=False)
    return pd.Index(hashes + hashes.groupby(hashes).cumcount().astype(np.uint64))
