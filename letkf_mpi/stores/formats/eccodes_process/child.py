"""The program that `parent.py` starts.

A request is the pickled path of a file of functions, a function's name, a message and arguments.
An answer is a pickled pair of a result and an error's text. Each function takes the message's
handle first, and the file's `seconds_allowed(handle)` limits its processor time.
"""

import os
import pickle
import runpy
import signal
from functools import cache
from typing import Any

import eccodes

_SECONDS_TO_OPEN = 20
_functions_in = cache(runpy.run_path)


def _answer(path: str, name: str, message: bytes, arguments: tuple) -> tuple[Any, str]:
    functions, handle = _functions_in(path), None
    signal.setitimer(signal.ITIMER_PROF, _SECONDS_TO_OPEN)  # its signal ends the process
    try:
        handle = eccodes.codes_new_from_message(message)
        signal.setitimer(signal.ITIMER_PROF, functions["seconds_allowed"](handle))
        return functions[name](handle, *arguments), ""
    except Exception as error:
        return None, str(error) or type(error).__name__
    finally:
        if handle:
            eccodes.codes_release(handle)


def main() -> None:
    # A signal to the whole job is the parent's to answer. This process ends when its input does.
    for number in signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2:
        signal.signal(number, signal.SIG_IGN)
    requests, answers = os.fdopen(0, "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # ecCodes may print
    pickle.dump("ready", answers)
    answers.flush()
    while requests.peek(1):
        pickle.dump(_answer(*pickle.load(requests)), answers, pickle.HIGHEST_PROTOCOL)
        answers.flush()


if __name__ == "__main__":
    main()
