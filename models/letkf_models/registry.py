"""Finding a model's class by name. Nothing is imported until it is asked for."""

from importlib import import_module

from letkf_models.protocol import Model

BUILT_IN = {
    "lorenz63": "letkf_models.lorenz63:Lorenz63",
    "lorenz96": "letkf_models.lorenz96:Lorenz96",
    "shallow-water": "letkf_models.shallow_water:ShallowWater",
    "qg": "letkf_models.qg:QG",
    "speedy": "letkf_models.speedy:Speedy",
}


def find(name: str) -> type[Model]:
    """The class of a built-in name or of `package.module:Class`; ValueError if there is none."""
    module, _, attribute = BUILT_IN.get(name, name).partition(":")
    if not (module and attribute) or module.startswith("."):
        raise ValueError(
            f'no model is called {name!r}; give {", ".join(BUILT_IN)} or "package.module:Class"'
        )
    try:
        found = getattr(import_module(module), attribute, None)
    except ImportError as error:
        cure = "install letkf-mpi[speedy]" if name == "speedy" else "install it, or set PYTHONPATH"
        raise ValueError(f"cannot import {module}: {error}; {cure}") from None
    if not callable(getattr(found, "step", None)):
        raise ValueError(f"{module} has no class {attribute} with a `step` method")
    return found  # type: ignore[return-value]
