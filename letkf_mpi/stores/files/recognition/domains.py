"""One survey of a member that has several domains, from a survey of each."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from letkf_mpi import notices
from letkf_mpi.ensemble.layout import Field, Layout, Nest
from letkf_mpi.ensemble.settings import EnsembleFiles
from letkf_mpi.errors import InputError
from letkf_mpi.grid.vertical import Vertical
from letkf_mpi.stores.files.catalog import Catalog
from letkf_mpi.stores.files.domains import Domain
from letkf_mpi.stores.files.recognition.entries import Entry, flattened
from letkf_mpi.stores.files.recognition.survey import Survey
from letkf_mpi.stores.files.recognition.vertical.terms import ComputedLevels


class _Surveyed(NamedTuple):
    domain: Domain
    survey: Survey
    """With the domain's own names."""

    def name(self, own: str) -> str:
        return self.domain.names.get(own, own)


def survey_domains(
    member: Catalog,
    settings: EnsembleFiles,
    also: Iterable[str],
    origin: tuple[Path, ...],
    time: float | None,
) -> Survey:
    """As `Survey.of`, which is all that a member of one domain needs."""
    if len(member.domains) == 1:
        return Survey.of(member, settings, also, origin, time)
    parts = list(_surveyed(member, settings, list(also), time))
    if len(parts) > 1:
        _check_positions(parts)
    outer = [_outer(one, parts[:n]) for n, one in enumerate(parts)]
    entries: dict[str, Entry] = {}
    analysed, parameters, quantities, constants = list[str](), list[str](), [], {}
    for n, part in enumerate(parts):
        layout, names = part.survey.layout, part.domain.names
        entries |= {k: v for k, v in _renamed(part).items() if k not in entries}
        analysed += map(part.name, layout.analysed)
        parameters += map(part.name, layout.parameters)
        quantities += [  # H takes a nest's from those of the outer domain
            one._replace(fields=tuple(map(part.name, one.fields)))
            for one in layout.quantities
            if outer[n] is part or names.keys().isdisjoint(one.fields)
        ]
        for (file, name), values in part.survey.constants.items():
            constants[member.files.index(part.domain.files[file]), name] = values
    placed = flattened({n: entries[n] for n in (*analysed, *entries) if n not in parameters})
    layout = Layout(
        {name: entry.field for name, entry in placed.items()},
        tuple(analysed),
        member.calendar,
        tuple(quantities),
        {name: entries[name].field for name in parameters},
        frozenset(part.name(name) for part in parts for name in part.survey.layout.landless),
        _nests(parts, outer),
    )
    borrows = settings.grid and any(part.survey.grid for part in parts)
    return replace(
        parts[0].survey,
        settings=settings,
        layout=layout,
        entries=entries | placed,
        constants=constants,
        first=str(member),
        model=" and ".join(dict.fromkeys(filter(None, (one.survey.model for one in parts)))),
        grid=tuple(settings.grid.paths()) if settings.grid and borrows else (),
        origin=origin,
        count=member.count[0] * (member.count[1].seconds or 1) if member.count else None,
    )


def _surveyed(
    member: Catalog, settings: EnsembleFiles, also: list[str], time: float | None
) -> Iterator[_Surveyed]:
    """A domain in which nothing is analysed is only carried over."""
    for domain in member.domains:
        own = domain.settings(settings, member.domains)
        if any(own.variables):
            with member.of_domain(domain, own) as catalog:
                catalog.select_time(time)
                survey = Survey.of(catalog, own, map(domain.own, also), domain.paths, time)
                survey.check(catalog)
            yield _Surveyed(domain, survey)


def _check_positions(parts: list[_Surveyed]) -> None:
    first = parts[0].survey
    for _, survey in parts:
        layout = survey.layout
        if any(c.counted for c in survey.entries[layout.analysed[0]].storage.placement.coordinates):
            raise InputError(
                f"{survey.first}: gives no positions, so nothing says where this domain lies among "
                "the others; name them in `ensemble.positions`"
            )
        if (layout.space, layout.space.units) != (first.layout.space, first.layout.space.units):
            raise InputError(
                f"{survey.first}: is on a {layout.grid}, whose distances do not compare with those "
                f"of {first.first}; analyse these domains apart"
            )


def _outer(part: _Surveyed, earlier: list[_Surveyed]) -> _Surveyed:
    """The first domain of the same model and variables; or else this one itself."""
    ours = part.survey.layout
    for other in earlier:
        theirs = other.survey.layout
        shared = [name for name in ours.analysed if name in theirs.analysed]
        unlike = [n for n in shared if _meaning(ours.fields[n]) != _meaning(theirs.fields[n])]
        within = len(shared) == min(len(ours.analysed), len(theirs.analysed))
        if within and not unlike and part.survey.model == other.survey.model:
            here, there = ours.fields[shared[0]].grid, theirs.fields[shared[0]].grid
            if np.array_equal([here.x, here.y], [there.x, there.y], equal_nan=True):
                raise InputError(
                    f"{part.survey.first}: was taken for a nest of {other.survey.first}, but has "
                    "the same grid. Give `ensemble.files` as one glob for each domain, and "
                    "`ensemble.grid` likewise"
                )
            return other
        if shared:
            name = (unlike or shared)[0]
            said = {"domain": part.survey.first, "other": other.survey.first, "name": name}
            if within and not any(_differ(ours.fields[n], theirs.fields[n]) for n in unlike):
                notices.warn(
                    "domain_is_no_nest",
                    "{domain} is not taken for a nest of {other}, for its model, or the units or "
                    "levels of {name}, differ. So observations meet the latter alone",
                    **said,
                )
            else:
                notices.note(
                    "domains_share_a_name",
                    "an observation that is called {name} meets {other}; for {domain}, call it "
                    "{renamed}, or by its standard name",
                    **said | {"renamed": part.name(name)},
                )
    return part


def _meaning(field: Field) -> tuple:
    """Observations are converted once, so this must be the same in a domain and its nests."""
    levels = field.vertical and (field.vertical.units, field.vertical.down, field.vertical.datum)
    return field.units, field.standard_name, levels


def _differ(one: Field, other: Field) -> bool:
    """Whether two fields of one name are different quantities, and not just stored differently."""
    kinds = {field.vertical and bool(field.vertical.pascals) for field in (one, other)}
    return len({one.standard_name, other.standard_name} - {""}) > 1 or len(kinds) > 1


def _nests(parts: list[_Surveyed], outer: list[_Surveyed]) -> tuple[Nest, ...]:
    """The finest first. The first domain of a model is among them only if another is coarser."""

    def spacing(n: int) -> float:
        return parts[n].survey.layout.grid.spacing

    nests = []
    for n in sorted(range(len(parts)), key=lambda n: (spacing(n), -n)):
        part, family = parts[n], [m for m in range(len(parts)) if outer[m] is outer[n]]
        if part is not outer[n] or max(map(spacing, family)) > spacing(n):
            fields = part.survey.layout.fields
            nests.append(Nest({outer[n].name(name): part.name(name) for name in fields}))
    return tuple(nests)


def _renamed(part: _Surveyed) -> dict[str, Entry]:
    """Its entries, with the names that the member knows them by."""

    @cache  # fields on the same levels share one object
    def levels(vertical: Vertical | None) -> Vertical | None:
        if not (vertical and isinstance(computed := vertical.levels, ComputedLevels)):
            return vertical
        terms = {key: replace(t, name=part.name(t.name)) for key, t in computed.terms.items()}
        return replace(vertical, levels=replace(computed, terms=terms))

    found = {}
    for own, entry in part.survey.entries.items():
        field = replace(
            entry.field,
            name=part.name(own),
            vertical=levels(entry.field.vertical),
            interfaces=levels(entry.field.interfaces),
            limits=entry.field.limits.renamed(part.domain.names),
        )
        found[field.name] = replace(entry, field=field)
    return found
