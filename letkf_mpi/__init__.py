"""A parallel local ensemble transform Kalman filter."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from letkf_mpi.errors import InputError, LetkfError

if TYPE_CHECKING:
    from letkf_mpi.api.call import analyze, analyze_part
    from letkf_mpi.api.results import Analysis

__version__ = "0.1.0"
__all__ = ["Analysis", "InputError", "LetkfError", "analyze", "analyze_part"]


def __getattr__(name: str) -> Any:
    """The API is loaded when it is first used, so that no command pays for xarray."""
    if name in __all__:
        return getattr(import_module("letkf_mpi.api.call"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
