"""Tables of readers, stores, solvers, operators and profiles, to which other packages can add."""

import sys
from collections.abc import Iterator, Mapping
from functools import cache, cached_property, lru_cache
from pkgutil import resolve_name
from typing import Any, Generic, TypeVar

from letkf_mpi.errors import InputError

T = TypeVar("T")
_imported = cache(resolve_name)


@lru_cache(maxsize=1)
def _entry_points(path: tuple[str, ...]) -> Any:
    """One search of the path serves every kind."""
    from importlib.metadata import entry_points

    return entry_points()


class Registry(Generic[T]):
    """Objects by name: the built-in ones, and then those of the entry points `letkf.<kind>s`.

    Each is given as "module:attribute", and imported when it is first asked for. Installed
    packages are searched only for what is not built in, because that search is slow.
    """

    def __init__(self, kind: str, built_in: Mapping[str, str]) -> None:
        self.kind = kind
        self.built_in = built_in

    @cached_property
    def installed(self) -> dict[str, str]:
        """What other packages add. They cannot replace what is built in."""
        points = _entry_points(tuple(sys.path)).select(group=f"letkf.{self.kind}s")
        found = {point.name: point.value for point in points}
        return {name: found[name] for name in sorted(found) if name not in self.built_in}

    def __contains__(self, name: object) -> bool:
        return name in self.built_in or name in self.installed

    def __iter__(self) -> Iterator[str]:
        """The names, built-in ones first. A loop that ends among those searches no package."""
        yield from self.built_in
        yield from self.installed

    def __getitem__(self, name: str) -> T:
        if name in self.built_in:
            return _imported(self.built_in[name])
        if name not in self.installed:
            raise InputError(f"there is no {self.kind} {name!r}; there are {', '.join(self)}")
        try:
            return resolve_name(self.installed[name])
        except Exception as error:
            raise InputError(
                f"the {self.kind} {name!r} of another package, {self.installed[name]}, "
                f"cannot be loaded: {type(error).__name__}: {error}"
            ) from error
