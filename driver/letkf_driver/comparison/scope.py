"""Checks that a config asks only for what a comparison method can do."""

import math
from collections.abc import Collection

from msgspec.structs import fields

from letkf_driver.cycling.settings import CycleConfig
from letkf_models.protocol import Differentiable, Model
from letkf_mpi import notices
from letkf_mpi.baselines.methods import Method
from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.errors import InputError
from letkf_mpi.settings import Settings

_FOR_ALL = {
    "": (
        "model", "cycle", "ensemble", "observations", "twin", "output", "slurm", "reproduce",
        "analysis", "localization", "inflation", "quality", "baseline",
    ),
    "analysis": ("method", "seed"),
    "localization": ("horizontal", "horizontal_km", "vertical", "taper"),
    "inflation": ("multiplicative", "posterior", "rotate"),
}  # fmt: skip


def check_config(config: CycleConfig, method: Method) -> None:
    """The LETKF's extensions are refused. Tuning is not: one may change just the method."""
    name = f'analysis.method = "{config.analysis.method}"'
    beyond = [key for section, keys in _FOR_ALL.items() for key in _given(config, section, keys)]
    beyond += [f"observations.{n}.estimate_error" for n in config.estimated_sets()]
    if not method.ensemble:  # these measure a departure against the spread
        checks = "background_check", "inflate_beyond"
        beyond += [f"quality.{key}" for key in checks if getattr(config.quality, key)]
    if beyond:
        raise InputError(f'{beyond[0]} does not apply beside {name}. Remove it, or use "letkf"')
    if config.cycle.window != "ending" and method.derivatives:
        raise InputError(f'{name} goes forward to the analysis time: set cycle.window = "ending"')
    if config.baseline.impact_lead and not config.twin:
        raise InputError("baseline.impact_lead needs a truth to verify against: add [twin]")
    if unused := _unused(config, method):
        notices.warn(
            "settings_unused_by_method",
            "{method} has no use for {keys}",
            method=name,
            keys=", ".join(unused),
        )


def check_model(config: CycleConfig, method: Method, model: Model) -> None:
    if (method.derivatives or impact_lead(config, method)) and not isinstance(
        model, Differentiable
    ):
        key = "analysis.method" if method.derivatives else "baseline.impact_lead"
        raise InputError(
            f"{key}: this needs the model's `tangent` and `adjoint`, which "
            f"{config.model['name']} lacks. Write them, or use an ensemble method"
        )


def check_layout(layout: Layout) -> None:
    copied = (name for name in layout.analysed if layout.fields[name].copies > 1)
    for name in (*layout.parameters, *copied):
        raise InputError(
            f"analysis.method: {name} is a parameter, or has a dimension besides its levels, which "
            'the comparison methods do not take. Leave it out, or use "letkf"'
        )


def impact_lead(config: CycleConfig, method: Method) -> int:
    return config.baseline.impact_lead if "impact_lead" in method.settings else 0


def _unused(config: CycleConfig, method: Method) -> list[str]:
    unused = _given(config, "baseline", method.settings)
    if not method.local:
        unused += _given(config, "localization", ())
    if not method.ensemble:
        carries_covariance = "model_error" in method.settings
        unused += _given(config, "inflation", ["multiplicative"] if carries_covariance else [])
    return unused


def _given(config: CycleConfig, section: str, but: Collection[str]) -> list[str]:
    """The keys that differ from their defaults. A radius of inf is as good as none."""
    settings: Settings = getattr(config, section) if section else config
    return [
        f"{section}.{field.name}" if section else f"[{field.name}]"
        for field in fields(settings)
        if field.name not in but
        and getattr(settings, field.name) not in (field.default, {}, math.inf)
    ]
