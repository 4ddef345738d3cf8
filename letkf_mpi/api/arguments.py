"""The types of the API's arguments, and the refusal of any other."""

import functools
import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn, ParamSpec, TypeAlias

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from letkf_mpi.api.results import Analysis
from letkf_mpi.errors import InputError

P = ParamSpec("P")
Observations: TypeAlias = (
    pd.DataFrame | xr.Dataset | Mapping[str, ArrayLike] | str | os.PathLike[str]
)
Tables: TypeAlias = Observations | Sequence[Observations]
Region: TypeAlias = Mapping[str, slice | ArrayLike]
Section: TypeAlias = Mapping[str, Any] | Sequence[Mapping[str, Any]] | None


def checked(function: Callable[P, Analysis]) -> Callable[P, Analysis]:
    """Any keyword is a setting, so Python's own message would not name a misnamed argument."""
    signature = inspect.signature(function)
    names = [n for n, one in signature.parameters.items() if one.kind == one.POSITIONAL_OR_KEYWORD]

    @functools.wraps(function)
    def call(*args: P.args, **keywords: P.kwargs) -> Analysis:
        try:
            signature.bind(*args, **keywords)
        except TypeError as error:
            raise InputError(
                f"{error}. Call {function.__name__}({', '.join(names)}, localization={{...}}): the "
                "observations are `table`, and any other keyword is a dict of settings"
            ) from None
        return function(*args, **keywords)

    return call


def check_communicator(communicator: object) -> None:
    if communicator is not None and not hasattr(communicator, "Get_rank"):
        _refuse("`communicator`", "one of mpi4py's, such as MPI.COMM_WORLD", communicator)


def check_arguments(ensemble: object, table: object, region: object, after: object) -> None:
    if not isinstance(ensemble, xr.Dataset):
        _refuse("the ensemble", "an xarray Dataset", ensemble, _to_dataset(ensemble))
    for one in table if isinstance(table, list | tuple) else [table]:
        if isinstance(one, pd.Series) or not (
            isinstance(one, str | os.PathLike) or hasattr(one, "keys")
        ):
            _refuse("`table`", "a DataFrame, a Dataset, a dict of columns or a path", one)
    if not isinstance(region, Mapping):
        _refuse("`region`", 'a dict, such as {"y": slice(0, 10)}', region)
    if after is not None and not isinstance(after, Analysis):
        _refuse("`after`", "the Analysis that the last call returned", after)


def _to_dataset(ensemble: object) -> str:
    if isinstance(ensemble, str | os.PathLike):
        return "open it with xarray.open_dataset"
    if isinstance(ensemble, pd.DataFrame):
        return "the ensemble comes first, and then the observations"
    return "make one with .to_dataset() or xarray.concat(members, 'member')"


def _refuse(name: str, wanted: str, given: object, advice: str = "") -> NoReturn:
    kind = "None" if given is None else f"a {type(given).__name__}"
    raise InputError(f"{name} must be {wanted}, not {kind}" + f"; {advice}" * bool(advice))
