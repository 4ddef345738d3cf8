"""Which BLAS a rival runs on, and which of its kernels. Its speed varies threefold with them.

Run as a program, this loads one library and prints that; it may not fit beside NumPy's own.
"""

import ctypes
import re
import subprocess
import sys
from itertools import product
from pathlib import Path


def blas_of(binary: Path | str) -> str:
    """For a program or a shared library, in this environment. "unknown" where `ldd` cannot tell."""
    linked = re.findall(r"=> (/.*(?:blas|mkl_rt|blis)[^/]*?) \(0x", _output("ldd", str(binary)))
    return (linked and _output(sys.executable, "-P", __file__, linked[0]).strip()) or "unknown"


def _output(*command: str) -> str:
    try:
        return subprocess.run(command, capture_output=True, text=True, errors="replace").stdout
    except OSError:
        return ""


def _describe(path: str) -> str:
    """OpenBLAS gives its version and the kernel that it chose. Of another, the file must do."""
    library = ctypes.CDLL(path)
    for prefix, suffix in product(("", "scipy_"), ("", "64_")):
        if hasattr(library, f"{prefix}openblas_get_config{suffix}"):
            config, core = (
                getattr(library, f"{prefix}openblas_get_{what}{suffix}")
                for what in ("config", "corename")
            )
            config.restype = core.restype = ctypes.c_char_p
            return f"{' '.join(config().decode().split()[:2])}, {core().decode()}"
    return Path(path).resolve().name


if __name__ == "__main__":
    print(_describe(sys.argv[1]))
