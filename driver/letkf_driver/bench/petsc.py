"""Driving PETSc's LETKF (`PetscDA`, of version 3.26), if the user has it, on a state in memory.

petsc4py does not wrap it, so its library is called directly; and in a process of its own, since it
may bring another MPI. This module is that program too.
"""

import ctypes
import sys
import time
from ctypes import byref, c_double, c_void_p
from pathlib import Path
from typing import Any

import numpy as np

RADIUS, ERROR = 10.0, 1.0
GASPARI_COHN, INSERT, FINAL = 1, 1, 0


def problem(scale: float) -> dict[str, np.ndarray]:
    """40 members of 5 variables on a plane, with the first variable observed in every column."""
    rng = np.random.default_rng(0)
    ny, nx = (max(4, round(n * scale**0.5)) for n in (64, 128))
    y, x = np.indices((ny, nx), float)
    return {
        "state": rng.normal(size=(40, ny, nx, 5)),
        "x": x,
        "y": y,
        "value": rng.normal(size=x.shape),
    }


class _Library:
    """`library.VecSet(...)` calls that function, and raises if it fails."""

    def __init__(self, path: str) -> None:
        self.functions = ctypes.CDLL(path, ctypes.RTLD_GLOBAL)
        self.PetscInitializeNoArguments()
        self.world = c_void_p.in_dll(self.functions, "PETSC_COMM_WORLD")
        for kind, size in (1, 8), (16, 4):  # PETSC_DOUBLE, PETSC_INT
            self.PetscDataTypeGetSize(kind, byref(found := ctypes.c_size_t()))
            if found.value != size:
                raise SystemExit(f"{path}: this needs a PETSc built with 32-bit indices")

    def __getattr__(self, name: str) -> Any:
        def call(*arguments: Any) -> None:
            if code := getattr(self.functions, name)(*arguments):
                raise SystemExit(f"{name} gave PETSc's error {code}")

        return call

    def create(self, name: str, *arguments: Any) -> c_void_p:
        getattr(self, name)(self.world, *arguments, byref(made := c_void_p()))
        return made

    def vector(self, values: np.ndarray) -> c_void_p:
        """A view of the array, which must outlive it."""
        return self.create("VecCreateSeqWithArray", 1, values.size, c_void_p(values.ctypes.data))


def analyze(path: str, state: np.ndarray, x: np.ndarray, y: np.ndarray, value: np.ndarray) -> float:
    """In place. Returns the seconds for the analysis, in which it also finds its localization."""
    petsc, columns, variables = _Library(path), x.size, state.shape[-1]
    h = petsc.create("MatCreateSeqAIJ", columns, columns * variables, 1, None)
    at = petsc.create("MatCreateSeqAIJ", columns, columns, 1, None)  # H of the coordinates
    for matrix, stride in (h, variables), (at, 1):
        for column in range(columns):
            row, place = ctypes.c_int(column), ctypes.c_int(column * stride)
            petsc.MatSetValues(matrix, 1, byref(row), 1, byref(place), byref(c_double(1)), INSERT)
        petsc.MatAssemblyBegin(matrix, FINAL)
        petsc.MatAssemblyEnd(matrix, FINAL)

    da, variance = petsc.create("PetscDACreate"), np.full(columns, ERROR**2)
    petsc.PetscDASetType(da, b"letkf")
    petsc.PetscDASetSizes(da, columns * variables, columns)
    petsc.PetscDASetNDOF(da, variables)
    petsc.PetscDAEnsembleSetSize(da, len(state))
    petsc.PetscDASetUp(da)
    petsc.PetscDASetObsErrorVariance(da, petsc.vector(variance))
    petsc.PetscDALETKFSetLocalizationType(da, GASPARI_COHN)
    petsc.PetscDALETKFSetLocalizationRadius(da, c_double(RADIUS / 2))
    places = (c_void_p * 3)(petsc.vector(x), petsc.vector(y), None)
    petsc.PetscDALETKFSetLocalizationCoordinates(da, places, None, at)
    members = [petsc.vector(member) for member in state]
    for index, member in enumerate(members):
        petsc.PetscDAEnsembleSetMember(da, index, member)

    start = time.perf_counter()
    petsc.PetscDAEnsembleAnalysis(da, petsc.vector(value), h)
    seconds = time.perf_counter() - start

    for index, member in enumerate(members):
        petsc.PetscDAEnsembleGetMember(da, index, byref(theirs := c_void_p()))
        petsc.VecCopy(theirs, member)
        petsc.PetscDAEnsembleRestoreMember(da, index, byref(theirs))
    petsc.PetscFinalize()
    return seconds


if __name__ == "__main__":
    library, scale, result = sys.argv[1:]
    given = problem(float(scale))
    np.savez(Path(result), seconds=analyze(library, **given), state=given["state"])
