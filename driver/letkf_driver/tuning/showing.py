"""What a search found, for the terminal and as a page."""

import math
from collections.abc import Iterator

import numpy as np

from letkf_driver import console
from letkf_driver.report.drawing.plots import (
    ANALYSIS,
    BACKGROUND,
    GREY,
    Line,
    Panel,
    Plot,
    Section,
    Table,
    curves,
    ruled,
)
from letkf_driver.report.drawing.scales import Scale
from letkf_driver.report.verdict.finding import Finding, some
from letkf_driver.tuning.choice import (
    BEYOND,
    OFFSET,
    RHO,
    VERTICAL,
    Choice,
    Key,
    SearchAxis,
    name_of,
    value_of,
)
from letkf_driver.tuning.scores import Score, Scores
from letkf_driver.tuning.tuned import Tuned

MOST_TYPES = 40

_SCORE = (
    "The score is the RMS of withheld departures, each over its observation's error; the largest\n"
    "count for less. It is raised where the spread does not fit the departures. ± is one standard\n"
    "error, which is less for a change than for a score."
)


def findings(tuned: Tuned) -> Iterator[Finding]:
    scores, best = tuned.scores, tuned.best
    if tuned.written:
        change = _percent(scores.change({}, tuned.written))
        evidence = f"The score at withheld stations changes by {change}."
        yield Finding("tuning_improved", "clear", "The tuned settings are better", evidence)
    elif offered := tuned.offered:
        evidence = (
            f"The best that were tried change the error at {scores.stations} withheld stations by "
            f"{_percent(scores.change({}, offered))}, which may be chance."
        )
        advice = "More observations would tell. To try them anyway, see the column `best score`."
        yield Finding(
            "tuning_inconclusive",
            "info",
            "No settings are surely better, so yours are kept",
            evidence,
            advice,
        )
    else:
        yield Finding(
            "tuning_unchanged", "clear", "The config stays as it is", "No change was worth making."
        )

    rho = _value(tuned, RHO, best)
    backgrounds = "these backgrounds" if tuned.cycled else "this background"
    yield Finding(
        "tuning_inflation_compounds",
        "info",
        "One analysis's best inflation is not a cycle's",
        f"A factor of {rho:g} scores best on {backgrounds}, used once. In a cycle the factor "
        "compounds from each analysis to the next, and a few percent may be enough.",
        "The config's own `inflation.multiplicative` is kept. " * tuned.cycled
        + "For a cycle, set `inflation.adaptive`, or compare whole runs.",
    )
    ends = [name_of(axis.key) for axis in tuned.axes if _at_an_end(axis, tuned.written)]
    if ends:
        evidence = f"The best score is at the end of the range searched for {' and '.join(ends)}."
        advice = "Check `observations.error`, and whether `letkf report` finds a bias."
        yield Finding("tuning_at_limit", "warning", "A setting is at its limit", evidence, advice)
    if not tuned.cycled and tuned.withheld.misfit(tuned.written) > 0.05:
        yield _spread_misfits(scores.of(scores.departures(tuned.written)).value)
    if VERTICAL in tuned.written and not tuned.withheld.settings.localization.vertical:
        evidence = "With a vertical radius each level needs its own solve, which is much slower."
        yield Finding(
            "tuning_vertical_added", "info", "Vertical localization is turned on", evidence
        )
    if unscored := _left_out(tuned):
        evidence = f"The scores are of the plain LETKF, without {some(unscored, 9)}."
        yield Finding(
            "tuning_settings_unscored", "info", "Some settings had no part in the scores", evidence
        )


def _spread_misfits(score: float) -> Finding:
    """`score` is the size of the withheld departures, in stated errors."""
    if score < 1:  # not even the truth would fit so well
        return Finding(
            "errors_too_large",
            "warning",
            "Observation errors are too large",
            f"The analysis departs from withheld observations by only {score:.2f} of their stated "
            "errors. The tuned inflation makes up for that, so the spread exceeds the departures.",
            "The mean is sound. For a sound spread too, lower `observations.error` and tune again.",
        )
    return Finding(
        "tuned_for_the_mean",
        "info",
        "These settings suit the mean, not the spread",
        "The inflated spread and the errors do not explain the size of the departures, and "
        "settings that did would make the mean less accurate. `letkf report` will say so too.",
        "Check `observations.error`. `inflation.posterior` changes the spread alone.",
    )


def tables(tuned: Tuned) -> list[Table]:
    found = [_settings(tuned), _scores(tuned), _by_type(tuned, tuned.scores, "withheld")]
    return found + ([_by_type(tuned, tuned.monitored, "monitored")] if tuned.monitored else [])


def in_text(tuned: Tuned) -> str:
    shown = [*_profile_tables(tuned), *tables(tuned)]
    parts = (f"{console.table([one.header, *one.rows])}\n{one.note}".rstrip() for one in shown)
    return "\n\n".join(parts)


def sections(tuned: Tuned) -> list[Section]:
    plots = [_plot(tuned, axis, choices) for axis, choices in zip(tuned.axes, tuned.profiles)]
    note = "Each setting in turn, with the others at their best."
    return [
        Section("Scores", note, panels=[Panel("", plots)]),
        Section("Choice", tables=tables(tuned)),
    ]


def _settings(tuned: Tuned) -> Table:
    keys = dict.fromkeys([*(axis.key for axis in tuned.axes), *tuned.best])
    choices = _named_choices(tuned)
    rows = [
        [name_of(key), *(f"{_value(tuned, key, c):g}" for c in choices.values())] for key in keys
    ]
    return Table(("setting", *choices), rows)


def _scores(tuned: Tuned) -> Table:
    scores, withheld = tuned.scores, tuned.withheld
    rows = [["no analysis", _score(scores.of(withheld.before(withheld.scored))), ""]]
    for name, choice in _named_choices(tuned).items():
        change = _percent(scores.change({}, choice)) if choice else ""
        plain = scores.of(scores.departures(choice))
        rows.append([name, _score(Score(*np.multiply(plain, scores.penalty(choice)))), change])
    if tuned.monitored:
        score = _score(tuned.monitored.of(tuned.monitored.departures(tuned.written)))
        rows.append(
            ["tuned, at monitored rows", score, _percent(tuned.monitored.change({}, tuned.written))]
        )
    return Table(("", "score", "change"), rows, _SCORE)


def _by_type(tuned: Tuned, scores: Scores, use: str) -> Table:
    withheld = tuned.withheld
    at = withheld.scored if scores is tuned.scores else withheld.monitored
    departures = withheld.before(at), scores.departures({}), scores.departures(tuned.written)
    pairs = zip(withheld.columns["type"][at].tolist(), withheld.columns["variable"][at].tolist())
    labels = np.array([" ".join(dict.fromkeys(pair)) for pair in pairs])
    names, counts = np.unique(labels, return_counts=True)
    rows = [
        [
            str(names[n]),
            str(counts[n]),
            *(f"{np.sqrt(np.mean(d[labels == names[n]] ** 2)):.4g}" for d in departures),
        ]
        for n in np.argsort(-counts, kind="stable")[:MOST_TYPES]
    ]
    note = "Monitored rows had no say in the choice." * (use == "monitored")
    return Table((f"RMS departure, {use}", "count", "no analysis", "as given", "tuned"), rows, note)


def _profile_tables(tuned: Tuned) -> Iterator[Table]:
    for axis, choices in zip(tuned.axes, tuned.profiles):
        rows = [
            [
                f"{value:g}",
                f"{tuned.scores(choice):.4g}",
                "" if choice is tuned.best else _percent(tuned.scores.change(tuned.best, choice)),
            ]
            for value, choice in _along(tuned, axis, choices).items()
        ]
        yield Table((_title(axis), "score", "against the best"), rows)


def _plot(tuned: Tuned, axis: SearchAxis, choices: list[Choice]) -> Plot:
    along, scores = _along(tuned, axis, choices), tuned.scores
    none = along.pop(math.inf, None)
    at, score = np.array(list(along)), np.array([scores(choice) for choice in along.values()])
    error = scores(tuned.best) * np.array(
        [scores.change(tuned.best, c).error for c in along.values()]
    )
    chosen = np.where(at == _value(tuned, axis.key, tuned.best), score, np.nan)
    lines = [
        Line("± one standard error of the change", score + error, GREY, "dotted"),
        Line("", score - error, GREY, "dotted"),
        Line("score", score, ANALYSIS),
        Line("best", chosen, BACKGROUND, "points"),
    ]
    held = np.concatenate(
        [score - error, score + error, [np.nan if none is None else scores(none)]]
    )
    plot = curves(
        _title(axis),
        Scale.over(at, axis.key[-1], log=True),
        at,
        lines,
        Scale.over(held, "score"),
    )
    return plot if none is None else ruled(plot, scores(none), "none")


def _along(tuned: Tuned, axis: SearchAxis, choices: list[Choice]) -> dict[float, Choice]:
    """By the axis's value, rising. The best comes first in `choices`, and outranks its equals."""
    by_value = {_value(tuned, axis.key, choice): choice for choice in reversed(choices)}
    return {value: by_value[value] for value in sorted(by_value)}


def _named_choices(tuned: Tuned) -> dict[str, Choice]:
    best = {"best score": tuned.best} if tuned.best != tuned.written else {}
    return {"as given": {}, **best, "tuned": tuned.written}


def _at_an_end(axis: SearchAxis, choice: Choice) -> bool:
    """For an offset and for `inflate_beyond` either end is a sound choice."""
    ends = {axis.ladder[0], axis.ladder[-1]} - {math.inf}
    return axis.key != BEYOND and axis.key[:2] != OFFSET and choice.get(axis.key) in ends


def _title(axis: SearchAxis) -> str:
    return name_of(axis.key) + ", the others in step" * bool(axis.in_step)


def _left_out(tuned: Tuned) -> list[str]:
    settings = tuned.withheld.settings
    used = {
        f'analysis.method = "{settings.analysis.method}"': settings.analysis.method != "letkf",
        "hybrid.covariance": settings.hybrid and settings.hybrid.share,
        "inflation.adaptive": settings.inflation.adaptive,
        "[model_error]": not tuned.cycled and settings.model_error != type(settings.model_error)(),
        "[adaptive]": not tuned.cycled and (settings.adaptive.bias or settings.adaptive.resume),
    }
    return [name for name, on in used.items() if on]


def _value(tuned: Tuned, key: Key, choice: Choice) -> float:
    return value_of(key, tuned.withheld.settings, choice)


def _score(score: Score) -> str:
    return f"{score.value:.4g} ± {score.error:.2g}"


def _percent(change: Score) -> str:
    return f"{change.value:+.1%} ± {change.error:.1%}"
