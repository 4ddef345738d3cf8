"""The report's maps of the increment, spread and mean, by variable and level."""

import numpy as np
import pandas as pd

from letkf_driver.report.drawing.canvas import Kind, paint
from letkf_driver.report.drawing.plots import (
    ANALYSIS,
    BACKGROUND,
    GREEN,
    GREY,
    Line,
    Panel,
    Plot,
    Section,
    heights,
    profiles,
)
from letkf_driver.report.drawing.scales import number, with_units
from letkf_driver.report.outcome import Outcome
from letkf_driver.report.products import Products
from letkf_mpi.ensemble.layout import Field
from letkf_mpi.observations.table import Status
from letkf_mpi.stores.files.domains import without_number

MOST_VARIABLES, MOST_LEVELS, MOST_MAPS = 16, 12, 72
"""With these, even maps of pure noise take less than 8 MB."""

_KINDS: dict[str, tuple[str, Kind]] = {
    "increment": ("Increment of the mean", "signed"),
    "error": ("Error of the mean against the truth", "signed"),
    "background_spread": ("Background spread", "size"),
    "spread": ("Analysis spread", "size"),
    "mean": ("Analysis mean", "value"),
    "inflation": ("Estimated inflation", "value"),
}


def fields_section(outcome: Outcome, products: Products) -> Section:
    fields = list(products.fields.values())[:MOST_VARIABLES]
    if not fields:
        return Section("Maps")
    kinds = sum(map(products.has, _KINDS))
    fields = fields[: MOST_MAPS // kinds]
    levels = min(MOST_LEVELS, MOST_MAPS // (kinds * len(fields)))
    used = outcome.latest[outcome.latest.status == Status.ASSIMILATED.value]
    note = f"Of cycle {int(outcome.folder.name)}. " if outcome.cycled and outcome.folder else ""
    note += f"Grid: {'; '.join(dict.fromkeys(str(field.grid) for field in fields))}."
    if len(products.fields) > len(fields):
        note += f" Only the first {len(fields)} variables are drawn."
    return Section("Maps", note, panels=[_panel(products, one, used, levels) for one in fields])


def _panel(products: Products, field: Field, used: pd.DataFrame, most: int) -> Panel:
    canvas, plots, sizes = products.canvas(field.name), [], dict[str, np.ndarray]()
    assert canvas
    names, chosen, first = _level_names(products, field), np.zeros(1, int), 0
    for product, (title, kind) in _KINDS.items():
        values = products.error(field) if product == "error" else products.read(product, field)
        if values is None:
            continue
        sizes[product] = np.array([_rms(level) for level in values])
        if product == "increment":
            chosen, first = _choose(sizes[product], 1 if canvas.is_line else most)
        label = "factor" if product == "inflation" else with_units(field.name, field.units)
        if canvas.is_line:
            plots.append(canvas.line(title, values[chosen[0]], label))
        else:
            images = [paint(canvas.field(values[k]), kind, label, values[k]) for k in chosen]
            plots.append(canvas.map(title, images))
    own = used[used.variable.isin([field.name, without_number(field.name)])]
    if len(seen := own if len(own) else used):
        title = f"Observations assimilated: {len(seen):,} of {field.name if len(own) else 'others'}"
        x, y = seen.x.to_numpy(), seen.y.to_numpy()
        plots.insert(
            1,
            canvas.points(
                title, x, y, None, "number in a box" + ", on all levels" * (field.levels > 1)
            ),
        )
    if (count := field.levels // field.copies) > 1:
        plots.append(_by_level(products, field, {k: each[:count] for k, each in sizes.items()}))
    return Panel(field.name, plots, [names[k] for k in chosen] if names else [], first)


def _choose(increments: np.ndarray, most: int) -> tuple[np.ndarray, int]:
    """Evenly spaced levels, the nearest of which gives way to the one that changed most."""
    largest = int(np.nan_to_num(increments).argmax())
    chosen = np.unique(np.linspace(0, len(increments) - 1, most).round().astype(int))
    first = int(np.abs(chosen - largest).argmin())
    chosen[first] = largest
    return chosen, first


def _level_names(products: Products, field: Field) -> list[str]:
    copies = [f"copy {k + 1} of {field.copies}" for k in range(field.copies)]
    if not (vertical := field.vertical):
        return copies if field.copies > 1 else []
    about, units = "about " * callable(vertical.levels), vertical.units * (vertical.units != "1")
    levels = products.levels(field)
    return [
        f"{vertical.name} {about}{number(float(level), 4)} {units} ({k + 1} of {len(levels)})"
        + f", {copy}" * (field.copies > 1)
        for copy in copies
        for k, level in enumerate(levels)
    ]


def _by_level(products: Products, field: Field, sizes: dict[str, np.ndarray]) -> Plot:
    vertical, levels = field.vertical, products.levels(field)
    assert vertical
    axis = with_units(vertical.name, vertical.units)
    colours = {
        "increment": GREEN,
        "background_spread": BACKGROUND,
        "spread": ANALYSIS,
        "error": GREY,
    }
    return profiles(
        "Increment and spread by level",
        heights(levels, axis, bool(vertical.pascals), vertical.down),
        levels,
        [
            Line(name.replace("_", " "), sizes[name], colour)
            for name, colour in colours.items()
            if name in sizes
        ],
        with_units(field.name, field.units),
        "RMS over all columns alike.",
    )


def _rms(values: np.ndarray) -> float:
    values = values[np.isfinite(values)]
    return float(np.sqrt(np.mean(np.square(values, dtype=float)))) if values.size else np.nan
