"""MITgcm's binary (MDS) files: big-endian numbers in NAME.data, described by text in NAME.meta.

A pickup holds several fields, one record for each level. A grid file holds the one that it is named
after. Either may be one tile of the grid.
"""

import math
import re
from pathlib import Path

import numpy as np

from letkf_mpi.errors import InputError
from letkf_mpi.stores.formats.dataset import Array, Dataset, Index
from letkf_mpi.stores.formats.plain import ByteLayout

DATA, META = ".data", ".meta"

_ENTRY = re.compile(r"(\w+)\s*=\s*[\[{]([^\]}]*)[\]}]\s*;")
_TYPES = {"float32": ">f4", "float64": ">f8"}
# A pickup says how many records it has, but not which of its fields have levels.
_BY_CATEGORY = re.compile("siTICES|si(AREA|HEFF|HSNOW)n")
_FLAT = re.compile(r"EtaN|EtaH|dEtaHdt|Phi_rLow|dPhiNH|si\w+")
_ON_U_POINTS = re.compile(r"Uvel|GuNm\d|UEulerM|siUICE|siUicNm1|U|UVEL|hFacW")
_ON_V_POINTS = re.compile(r"Vvel|GvNm\d|VEulerM|siVICE|siVicNm1|V|VVEL|hFacS")
_POSITIONS = {"XC": "x", "XG": "x", "YC": "y", "YG": "y"}
_DEGREES = {"x": (720, "degrees_east"), "y": (90, "degrees_north")}
"""The files have no units. Positions beyond these are in metres, on a Cartesian grid."""


class MitgcmDataset(Dataset):
    @classmethod
    def recognises(cls, path: Path, start: bytes) -> bool:
        paired = path.with_suffix(META).is_file() or path.name.startswith("pickup")
        return path.suffix in (DATA, META) and paired

    @classmethod
    def open(cls, path: Path, writable: bool) -> Dataset:
        path, meta = path.with_suffix(DATA), path.with_suffix(META)
        if not meta.is_file():
            raise InputError(f"{path}: is MITgcm's binary format, and needs {meta.name} beside it")
        try:
            return cls(path, dict(_ENTRY.findall(meta.read_text("latin-1"))))
        except InputError:
            raise
        except (KeyError, ValueError) as error:
            cause = f"it has no {error}" if isinstance(error, KeyError) else error
            raise InputError(f"{meta}: is not a sound .meta file of MITgcm: {cause}") from None

    def __init__(self, path: Path, meta: dict[str, str]) -> None:
        super().__init__({}, {"MITgcm_format": "MDS"})
        extents = np.array(_words(meta["dimList"]), int).reshape(-1, 3)[::-1].tolist()
        if len(extents) not in (2, 3) or not all(1 <= a <= b <= n for n, a, b in extents):
            raise ValueError(f"its dimList is {extents[::-1]}")
        shape, records = [b - a + 1 for _, a, b in extents], int(meta["nrecords"])
        dtype = np.dtype(_TYPES[meta["dataprec" if "dataprec" in meta else "format"].strip("' ")])
        needed, length = records * math.prod(shape) * dtype.itemsize, path.stat().st_size
        if length != needed:
            raise InputError(
                f"{path}: has {length} bytes, where its .meta describes {needed}; "
                "write or copy both again"
            )
        self.subdomain = {dim: (a - 1, n) for dim, (n, a, _) in zip("YX", extents[-2:])}
        names, offset = _words(meta.get("fldList", "")) or [path.name.partition(".")[0]], 0
        for name, stack in zip(names, _stacks(names, records, shape[:-2]), strict=True):
            layout = ByteLayout.contiguous(path, dtype, (*stack.values(), *shape[-2:]), offset)
            self.arrays[name] = _described(name, _Records([*stack, "Y", "X"], layout))
            offset += math.prod(layout.shape) * dtype.itemsize
            if "missingValue" in meta and name not in _POSITIONS:
                self.arrays[name].attributes["missing_value"] = float(meta["missingValue"])
        if "timeStepNumber" in meta:
            self.arrays["iter"] = Array((), np.array(int(meta["timeStepNumber"])))
        if "timeInterval" in meta:
            self._time = float(_words(meta["timeInterval"])[-1])
            self.arrays["time"] = Array((), np.array(self._time), {"units": "s"})

    def save(self, path: Path) -> None:
        """Values are written in place, so only a new time is left to store."""
        if "time" in self.arrays and (time := float(self.arrays["time"].values)) != self._time:
            meta = path.with_suffix(META)
            told = f"timeInterval = [{time:20.12E} ]"
            text = re.sub(r"timeInterval\s*=\s*\[[^\]]*\]", told, meta.read_text("latin-1"))
            meta.write_text(text, "latin-1")


class _Records(Array):
    """Consecutive records of a file, which is open only while they are read or written."""

    layout: ByteLayout

    def __init__(self, dims: list[str], layout: ByteLayout) -> None:
        super().__init__(dims, layout)
        self.layout, self.dtype = layout, layout.dtype.newbyteorder("=")

    def __getitem__(self, index: Index) -> np.ndarray:
        return self.layout.read(index)

    def __setitem__(self, index: Index, raw: np.ndarray) -> None:
        self.layout.write(self.layout.path, index, raw)


def _words(text: str) -> list[str]:
    return re.findall(r"[^\s,']+", text)


def _stacks(names: list[str], records: int, depth: list[int]) -> list[dict[str, int]]:
    """The dimensions of each field before Y and X. `depth` is that of a record, if it has any."""
    if depth or records == len(names):
        if records != len(names):
            raise ValueError(f"it has {records} records of {len(names)} fields")
        return [{"Z": depth[0]} if depth else {} for _ in names]
    deep = [name for name in names if _BY_CATEGORY.fullmatch(name) or not _FLAT.fullmatch(name)]
    levels, left = divmod(records - len(names) + len(deep), len(deep) or 1)
    if not deep or left or levels < 1:
        raise ValueError(f"its {records} records do not divide among {', '.join(names)}")
    return [
        {"ncat" if _BY_CATEGORY.fullmatch(name) else "Z": levels} if name in deep else {}
        for name in names
    ]


def _described(name: str, array: Array) -> Array:
    if axis := _POSITIONS.get(name):
        most, units = _DEGREES[axis]
        planar = {"units": "m", "standard_name": f"projection_{axis}_coordinate"}
        array.attributes |= {"units": units} if np.abs(array[:, :]).max() <= most else planar
    elif array.shape[1:] == (1, 1):  # a column: RC is the middles of the levels
        column = array[:, 0, 0]
        sense = {"units": "Pa"} if column[0] > 0 else {"units": "m", "positive": "up"}
        return Array(["Z" if name == "RC" else f"Z_{name}"], column, sense if name == "RC" else {})
    else:
        x = "XG" if _ON_U_POINTS.fullmatch(name) else "XC"
        y = "YG" if _ON_V_POINTS.fullmatch(name) else "YC"
        array.attributes["coordinates"] = f"{x} {y}"
    return array
