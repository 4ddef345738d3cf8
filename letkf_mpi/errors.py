"""The failures that reach the user as one message, with no traceback."""


class LetkfError(Exception):
    """The run failed: a model crashed, a disk filled up."""


class InputError(LetkfError, ValueError):
    """Input was refused. The message names the file, the place, the cause and what to do."""
