"""Starting a model's program, and telling why it failed."""

import ctypes
import subprocess
import sys

import pytest

from clusters import running, until
from letkf_driver.cycling.forecasts.program import error_lines, execute, tail
from letkf_driver.cycling.signals import StopRequest

linux = pytest.mark.skipif(sys.platform != "linux", reason="looks in /proc, or into glibc")


def test_standard_input_may_be_a_file(tmp_path):
    source, log = tmp_path / "roms.in", tmp_path / "log"
    assert "roms.in cannot be read" in execute(["cat"], tmp_path, log, None, StopRequest(), source)
    source.write_text("NTIMES == 10\n")
    assert execute(["cat"], tmp_path, log, None, StopRequest(), source) is None
    assert log.read_text() == "NTIMES == 10\n"


FORKS = []
NOTE_A_FORK = ctypes.CFUNCTYPE(None)(lambda: FORKS.append(1))


@linux
def test_it_starts_with_no_true_fork(tmp_path):
    """glibc calls these handlers, as it calls those of a fabric's library, in fork alone."""
    libc, owner = ctypes.PyDLL(None), ctypes.c_void_p(id(FORKS))
    libc["__register_atfork"](NOTE_A_FORK, None, None, owner)
    try:
        assert execute(["true"], tmp_path, tmp_path / "log", None, StopRequest()) is None
        assert not FORKS
        subprocess.run(["true"], preexec_fn=int, check=True)
        assert FORKS
    finally:
        libc["__cxa_finalize"](owner)


RUNNER = """\
from pathlib import Path
from letkf_driver.cycling.forecasts.program import StopRequest, execute
model = "trap '' TERM; sleep 900 & sleep 0.2; echo $$ $! >pids; mv pids started; wait"
execute(["sh", "-c", model], Path(), Path("log"), None, StopRequest())
"""


@linux
def test_it_ends_with_its_children_if_we_are_killed_outright(tmp_path):
    with subprocess.Popen([sys.executable, "-c", RUNNER], cwd=tmp_path) as ours:
        until((tmp_path / "started").exists, "the model to start")
        processes = (tmp_path / "started").read_text().split()
        assert all(map(running, processes))
        ours.kill()
    until(lambda: not any(map(running, processes)), "the model to end", patience=60)


@pytest.mark.parametrize(
    "line",
    [
        "FATAL from PE     1: MOM_restart: Checksum of input field Temp does not match",
        "-------------- FATAL CALLED ---------------",
        "===>>> : E R R O R",
        "Blowing-up: Saving latest model state into  RESTART file",
        "(PID.TID 0000.0001) *** ERROR *** S/R INI_PARMS: Error reading parameter file",
        "forrtl: severe (174): SIGSEGV, segmentation fault occurred",
        "RuntimeError: solution diverged at iteration 12",
    ],
)
def test_the_line_that_says_why_is_found_far_above_the_end(tmp_path, line):
    earlier = "FATAL: of the last try\n"
    chatter = "max error = 1e-9\nERROR TOLERANCE = 1e-6\nFATAL_UNUSED_PARAMS = False\n"
    log = tmp_path / "log"
    log.write_text(earlier + chatter)
    assert error_lines(log, len(earlier)) == ""
    trace = "".join(f"#{n} 0x7f in ???\n" for n in range(400))
    log.write_text(f"{earlier}{chatter}\n {line}\n\nits reason\n{trace}MPI_ABORT was invoked\n")
    shown = tail(log, len(earlier))
    assert shown.startswith(f"{line}\nits reason\n")
    assert shown.endswith("#399 0x7f in ???\nMPI_ABORT was invoked")


def test_a_fatal_line_outranks_an_error_and_is_not_shown_twice(tmp_path):
    (log := tmp_path / "log").write_text("ERROR: no diag_table\nFATAL: NaN in u\n")
    assert error_lines(log) == "FATAL: NaN in u"
    assert tail(log, 0) == log.read_text().strip()
