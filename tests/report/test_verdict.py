"""Each finding is made when it should be, and a healthy filter draws none."""

import re
import typing
from pathlib import Path

import pytest

from letkf_driver.config.analysis import Config
from letkf_driver.cycling.history import By, History
from letkf_driver.cycling.settings import CycleConfig
from letkf_driver.report.outcome import IN_HISTORY, Outcome
from letkf_driver.report.verdict import findings as verdict
from letkf_mpi.observations.table import Status

CLEAR = "all_clear"
HEALTHY = {
    "type": "sonde",
    "variable": "t",
    "use": "assimilated",
    "count": 1000,
    "error": 3.0,
    "background_spread": 4.0,
    "background_rms": 5.0,
    "background_bias": 0.1,
    "analysis_spread": 2.4,
    "analysis_rms": 1.8,
    "analysis_bias": 0.0,
}

SHORT_RADIUS = {
    "code": "radius_below_grid_spacing",
    "severity": "warning",
    "text": "any words",
    "values": {"key": "localization.horizontal_km"},
}


def summary(assimilated=1000, rejected=None, solve=(9.0, 10.0), more=None, **group):
    return {
        "observations": {"assimilated": assimilated, "monitored": 0, "rejected": rejected or {}},
        "departures": [HEALTHY | group] * bool(assimilated),
        "seconds_by_rank": {"solve": solve},
        **(more or {}),
    }


def analysis(inflation=1.0, **changes):
    folder = Path("no such folder")
    return Outcome(
        folder, {"inflation": {"multiplicative": inflation}}, {folder: summary(**changes)}
    )


def cycled(count=100, ratio=lambda cycle: 1.0, error=None, **group):
    """100 cycles. `error` is against the truth, in spreads."""
    history, group = History("standard"), HEALTHY | group
    for cycle in range(100):
        record = {"inflation": 1.0, "assimilated": 10, "departure_ratio": ratio(cycle)}
        record |= {name: By("group", {"sonde t": group[key]}) for key, name in IN_HISTORY.items()}
        record["observation_count"] = By("group", {"sonde t": 10})
        if error:
            record["analysis_rmse"] = By("variable", {"t": 2 * error(cycle)})
            record["analysis_spread"] = By("variable", {"t": 2})
        history.append(record)
    summaries = {Path("run/cycles/000100"): summary()}
    return Outcome(Path("run"), {"cycle": {"count": count}}, summaries, history)


CASES = {
    "healthy": (analysis(), [CLEAR]),
    "wide departures": (analysis(background_rms=8), ["spread_too_small"]),
    "wide, but inflated to match": (analysis(background_rms=8, inflation=3.4), [CLEAR]),
    "wide, but perhaps by chance": (analysis(background_rms=7, count=30), [CLEAR]),
    "narrow departures": (analysis(background_rms=3.2), ["spread_too_large"]),
    "narrower than the errors": (analysis(background_rms=2), ["errors_too_large"]),
    "an offset explains wide departures": (analysis(background_rms=8, offset_spread=7), [CLEAR]),
    "an offset is no excess of spread": (analysis(offset_spread=20), [CLEAR]),
    "inflated, to fit monitored rows better than their errors allow": (
        analysis(inflation=10, use="monitored", analysis_rms=2.5),
        ["errors_too_large"],
    ),
    "inflated, and they fit no better": (
        analysis(inflation=10, use="monitored", analysis_rms=3.5),
        ["spread_too_large"],
    ),
    "bias alone": (analysis(background_bias=-12, background_rms=13), ["type_biased"]),
    "a slight bias": (analysis(background_bias=1, count=10**6), [CLEAR]),
    "a bias that may be chance": (analysis(background_bias=2, count=40), [CLEAR]),
    "few": (analysis(background_rms=50, count=5), ["too_few_observations"]),
    "many rejected": (analysis(rejected={"masked": 300}), ["many_rejected"]),
    "some rejected": (analysis(rejected={"masked": 200}), [CLEAR]),
    "thinned": (analysis(rejected={"thinned": 9000}), [CLEAR]),
    "all rejected": (
        analysis(assimilated=0, rejected={"masked": 3}),
        ["nothing_assimilated"],
    ),
    "harm": (analysis(analysis_rms=6), ["departures_increased"]),
    "no help": (analysis(analysis_rms=5.1), [CLEAR]),
    "clipped": (
        analysis(more={"clipped": {"q": 3}}),
        [CLEAR, "values_clipped"],
    ),
    "none clipped": (analysis(more={"clipped": {"q": 0}, "warnings": []}), [CLEAR]),
    "warned, by a release without codes": (
        analysis(more={"warnings": ["hm"]}),
        [CLEAR, "warnings_given"],
    ),
    "only noted": (analysis(more={"notices": [{"code": "x", "severity": "info"}]}), [CLEAR]),
    "by code, whatever the words": (
        analysis(more={"notices": [SHORT_RADIUS]}),
        ["radius_too_short", "warnings_given"],
    ),
    "uneven": (analysis(solve=(1, 1, 20)), [CLEAR, "ranks_imbalanced"]),
    "uneven, but brief": (analysis(solve=(0.01, 0.01, 0.2)), [CLEAR]),
    "no spread": (analysis(background_spread=None), ["spread_unknown"]),
    "a healthy run": (cycled(error=lambda n: 1.1), [CLEAR]),
    "unfinished": (cycled(count=101), [CLEAR, "run_unfinished"]),
    "lost by the departures": (
        cycled(ratio=lambda n: 1 + 9 * (n > 90)),
        ["filter_diverging"],
    ),
    "lost by the truth": (cycled(error=lambda n: 1 + 2.4 * (n > 89)), ["filter_diverging"]),
    "one wild cycle": (cycled(ratio=lambda n: 1 + 99 * (n == 97)), [CLEAR]),
    "spin-up": (
        cycled(ratio=lambda n: 1 + 9 * (n < 40), error=lambda n: 1 + 9 * (n < 40)),
        [CLEAR],
    ),
    "overconfident": (cycled(error=lambda n: 2), ["spread_too_small"]),
    "diffident": (cycled(error=lambda n: 0.5), ["spread_too_large"]),
    "the truth acquits the spread": (
        cycled(error=lambda n: 1, background_rms=8),
        ["errors_too_small"],
    ),
    "a biased run": (cycled(background_bias=3, background_rms=5.8), ["type_biased"]),
    "not begun": (
        Outcome(Path("run"), {"cycle": {"count": 5}}, {}),
        ["too_few_observations", "run_unfinished"],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_verdict(name):
    outcome, codes = CASES[name]
    assert [finding.code for finding in verdict.findings(outcome)] == codes


def test_a_finding_names_the_type_the_amount_and_the_setting():
    outcome = analysis(background_bias=-12, background_rms=13, rejected={"input_flag": 500})
    rejected, biased = verdict.findings(outcome)
    assert "500 of 1,500" in rejected.values["evidence"]
    assert "observations.good_flags" in rejected.values["advice"]
    assert "sonde t lies 12 below the background" in biased.values["evidence"]
    assert "adaptive.bias" in biased.values["advice"]


def test_every_reason_for_rejection_has_its_remedy():
    assert {*verdict.REMEDIES, *verdict.ON_PURPOSE} == {status.name.lower() for status in Status}


def test_the_advice_names_real_settings():
    sections = typing.get_type_hints(Config) | typing.get_type_hints(CycleConfig)
    source = "".join(path.read_text() for path in Path(verdict.__file__).parent.glob("*.py"))
    named = re.findall(r"`(\w+)\.(\w+)`", source)
    assert len(named) > 20
    for section, key in named:
        assert key in (*typing.get_args(sections[section]), sections[section])[0].__struct_fields__


def test_a_run_with_one_folder_does_not_vouch_for_its_stations():
    assert "Too few cycles were written" in verdict.findings(cycled())[0].values["evidence"]
    assert "Too few cycles" not in verdict.findings(analysis())[0].values["evidence"]


def test_the_verdict_never_asks_for_both_more_and_less_inflation():
    wide, narrow = HEALTHY | {"background_rms": 8}, HEALTHY | {"background_rms": 3.2, "type": "b"}
    found = verdict.findings(analysis(more={"departures": [wide, narrow]}))
    assert [finding.code for finding in found] == ["spread_too_small", "spread_too_large"]
    found += verdict.findings(cycled(ratio=lambda n: 1 + 9 * (n > 90), background_rms=3.2))
    assert [finding.code for finding in found[2:]] == ["filter_diverging", "spread_too_large"]
    assert not any(re.search("(?i)raise|lower", finding.text) for finding in found)
