"""How kernels are compiled, and where the compiled code is kept."""

import atexit
import contextlib
import hashlib
import os
import pickle
import shutil
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.registry import cpu_target
from numba.core.runtime import nrtdynmod, rtsys
from numba.core.serialize import dumps


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@cache
def cache_folder() -> Path:
    """A writable folder named after the compiler, the processor and the source of all kernels.

    Numba alone would not notice a change to a callee in another file.
    """
    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py"))]
    compiler = sys.version, numba.__version__, np.__version__, numba.config.BOUNDSCHECK
    name = digest(sources, compiler, cpu_target.target_context.codegen().magic_tuple())
    for root in _cache_roots():
        with contextlib.suppress(OSError):
            (root / name).mkdir(parents=True, exist_ok=True)
            if os.access(root / name, os.R_OK | os.W_OK | os.X_OK):
                return root / name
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


def keep(path: Path, contents: bytes) -> None:
    """Put a file in the cache, whole or not at all. A full disk costs only a later compilation."""
    partial = path.with_name(f".{uuid.uuid4().hex}")
    with contextlib.suppress(OSError):
        try:
            partial.write_bytes(contents)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


class _Cache(NullCache):
    """One file for each signature of a kernel, named after all that its code depends on.

    Installs share these wherever they lie, any number may compile at once, and a start that finds
    its code writes nothing. Numba's own cache goes by path and date, has an index that writers
    race for, and first imports all that it could compile, which is half of our start-up.
    """

    def __init__(self, function: Callable) -> None:
        self._function = function

    def _path(self, signature: Any) -> Path:
        function, code = self._function, self._function.__code__
        source = function.__module__, Path(code.co_filename).read_bytes(), code.co_firstlineno
        closure = [dumps(cell.cell_contents) for cell in function.__closure__ or ()]
        return cache_folder() / f"{function.__name__}-{digest(source, closure, signature)}.nbc"

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        _start_runtime(target_context)
        try:
            bitcode, stored = pickle.loads(self._path(signature).read_bytes())
        except (OSError, EOFError, pickle.UnpicklingError):
            return None
        compiled = CompileResult._rebuild(target_context, *stored)
        compiled.library._get_module_for_linking = partial(llvm.parse_bitcode, bitcode)
        return compiled

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:  # those are addresses in this process
            return
        # The bitcode is only for compiling a caller, and takes longer to load than all the rest.
        (name, kind, (code, bitcode)), *rest, environments = compiled._reduce()
        rest.append([*map(_WithoutModule, environments)])
        library = name, kind, (code, _names_alone(compiled.fndesc))
        keep(path := self._path(signature), dumps((bitcode, (library, *rest))))
        if numba.config.DEBUG_CACHE:
            print(f"[cache] data saved to {path}")


class _WithoutModule:
    """Is pickled as the environment of a function that a kernel calls, less the module's globals.
    Compiled code never reads those, and Numba's own modules are slow to import."""

    def __init__(self, environment: Any) -> None:
        self._environment = environment

    def __reduce__(self) -> tuple:
        rebuild, (_, *rest) = self._environment.__reduce__()
        return rebuild, ("builtins", *rest)


@cache
def _start_runtime(context: Any) -> None:
    """Numba would compile its reference counting at every start, for longer than kernels load."""
    path, uncached = cache_folder() / "runtime.pickle", nrtdynmod.compile_nrt_functions

    def cached(_: Any) -> Any:
        with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError):
            return context.codegen().unserialize_library(pickle.loads(path.read_bytes()))
        module, library = nrtdynmod.create_nrt_module(context)
        library.enable_object_caching()
        library.add_ir_module(module)
        library.finalize()
        keep(path, pickle.dumps(library.serialize_using_object_code()))
        return library

    nrtdynmod.compile_nrt_functions = cached
    try:
        rtsys.initialize(context)
    finally:
        nrtdynmod.compile_nrt_functions = uncached


def _names_alone(function: Any) -> bytes:
    """Bitcode from which Numba learns the ways into a compiled function, and nothing more."""
    names = function.llvm_func_name, function.llvm_cpython_wrapper_name
    return llvm.parse_assembly("".join(f'@"{name}" = global i8 0\n' for name in names)).as_bitcode()


def kernel(function: Callable) -> Any:
    """A function called from Python. It is cached on disk and releases the GIL."""
    compiled = numba.njit(function, nogil=True, error_model="numpy")
    compiled._cache = _Cache(function)
    return compiled


def inner(function: Callable) -> Any:
    """A function called from kernels alone. It counts no references: it must return no array."""
    return numba.njit(
        function, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False
    )
