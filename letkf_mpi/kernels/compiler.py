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
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys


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


class _QuickCache(FunctionCache):
    """Before it looks in its cache Numba imports all that it could compile, and SciPy's LAPACK.

    That is half of our start-up, and compiled kernels need only its runtime.
    """

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, target_context)


def kernel(function: Callable) -> Any:
    """A function called from Python. It is cached on disk and releases the GIL."""
    theirs = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(cache_folder())
    try:
        compiled = numba.njit(function, nogil=True, error_model="numpy")
        compiled._cache = _QuickCache(function)
    finally:
        numba.config.CACHE_DIR = theirs
    return compiled


def inner(function: Callable) -> Any:
    """A function called from kernels alone. It counts no references: it must return no array."""
    return numba.njit(
        function, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False
    )
