"""Moving members forward in time, by a Python model or by a program."""
