"""The failures that reach the user as one message, with no traceback."""

from importlib.util import find_spec


class LetkfError(Exception):
    """The run failed: a model crashed, a disk filled up."""


class InputError(LetkfError, ValueError):
    """Input was refused. The message names the file, the place, the cause and what to do."""


def require_extra(extra: str, module: str, what: str) -> None:
    """Refuses `what`, such as "a.bufr: this is BUFR", if the extra's module is not installed."""
    if find_spec(module) is None:
        raise InputError(f'{what}, which needs `pip install "letkf-mpi[{extra}]"`')
