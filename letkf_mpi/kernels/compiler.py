"""How kernels are compiled, and where the compiled code is kept."""

import atexit
import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numba


@cache
def cache_folder() -> Path:
    """A writable folder named after the source of all kernels.

    Numba alone would not notice a change to a callee in another file.
    """
    sources = sorted(Path(__file__).parent.glob("*.py"))
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]
    for root in _cache_roots():
        try:
            (root / digest).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=root / digest).close()
        except OSError:
            continue
        return root / digest
    last_resort = tempfile.mkdtemp(prefix="letkf-mpi-")
    atexit.register(shutil.rmtree, last_resort, ignore_errors=True)
    return Path(last_resort)


def _cache_roots() -> Iterator[Path]:
    home_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    yield Path(os.environ.get("NUMBA_CACHE_DIR") or home_cache, "letkf-mpi")
    # Cached code gets run, so in a shared folder we trust only what is ours alone.
    private = Path(tempfile.gettempdir(), f"letkf-mpi-{os.getuid()}")
    try:
        private.mkdir(mode=0o700, exist_ok=True)
    except OSError:
        return
    if private.lstat().st_uid == os.getuid() and not private.lstat().st_mode & 0o077:
        yield private


def kernel(function: Callable) -> Any:
    """A function called from Python. It is cached on disk and releases the GIL."""
    theirs = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(cache_folder())
    try:
        return numba.njit(function, cache=True, nogil=True, error_model="numpy")
    finally:
        numba.config.CACHE_DIR = theirs


def inner(function: Callable) -> Any:
    """A function called from kernels alone. It counts no references: it must return no array."""
    return numba.njit(
        function, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False
    )
