"""What becomes of each field in `letkf perturb`: it is drawn, derived from others, or left."""

from collections.abc import Collection
from dataclasses import dataclass

from msgspec.structs import replace

from letkf_driver.guess.left_out import reason_to_leave
from letkf_driver.guess.state import Inventory
from letkf_driver.perturbing.options import PerturbOptions, StateSections
from letkf_driver.perturbing.states import SourceState
from letkf_mpi.analysis.settings import Rules
from letkf_mpi.analysis.state.solves import moving_terms
from letkf_mpi.ensemble.limits import Limits
from letkf_mpi.ensemble.settings import EnsembleFiles
from letkf_mpi.profiles.schema import VariableProfile, matches
from letkf_mpi.stores.files.members import FileStore

MAY_BE_STATE = "no profile says whether they are state; name any that are in --variables"


@dataclass(frozen=True)
class FieldPlan:
    found: Inventory
    free: list[str]
    """The fields and parameters that get draws of their own."""
    rules: dict[str, Rules]
    """Of those and of the derived ones, which have a `follows`."""
    left: dict[str, str]
    """For each of the others, the reason."""

    @classmethod
    def of(
        cls,
        options: PerturbOptions,
        sections: StateSections,
        found: Inventory,
        state: SourceState,
        series: bool,
    ) -> "FieldPlan":
        """`state` has been opened with the variables of the `sections`."""
        entries, given = state.files.survey.entries, sections.variables
        asked, reasons = list(sections.ensemble.variables), dict[str, str]()
        with state.files:
            catalog = state.files.catalog(state.member)
            for name in given:
                catalog.require(name, purpose=", which [variables] names")
            usual = {name: reason_to_leave(catalog.require(name)) for name in found.known}
        derived: dict[str, str] = {}
        if not series:
            reasons = _on_which_levels_depend(options, found, state, asked)
            asked = [name for name in asked if name not in reasons]
            derived, unmoved = _derived(options, found, given, asked)
            reasons |= dict.fromkeys(unmoved, "they follow from fields that are not perturbed")
        free = [name for name in asked if name not in derived | reasons]
        rules = {}
        for name in *free, *derived:
            own = given.get(name, Rules())
            advised = entries[name].bounds if name in entries else found.known[name].bounds_only()
            rules[name] = replace(own, follows=derived.get(name, own.follows)).within(advised)
        for name in found.known.keys() - rules.keys() - reasons.keys():
            if name in found.state and name not in found.refusals:
                reasons[name] = "they were not asked for"
            elif usual[name]:
                reasons[name] = usual[name]
            elif name in found.refusals:
                reasons[name] = "they have no positions"
            else:
                constant = found.timed and name not in found.timed
                reasons[name] = "they do not change with time" if constant else MAY_BE_STATE
        return cls(found, free, rules, {n: reasons[n] for n in found.known if n in reasons})

    def settings(self, asked: EnsembleFiles) -> EnsembleFiles:
        """With the derived fields among those to write, and all that they read."""
        variables = tuple(dict.fromkeys([*asked.variables, *self.rules]))
        read = {name for own in self.rules.values() for name in own.reads("follows")}
        return replace(asked, variables=variables, auxiliary=(*asked.auxiliary, *sorted(read)))

    def across(self, state: FileStore) -> "FieldPlan":
        """What is done to a variable is then done to it in every domain that has it."""
        with state:
            domains = [domain.names for domain in state.catalog(0).domains]
        free, rules = list(self.free), dict(self.rules)
        for names in domains:
            for own in (own for own in self.rules if names.get(own) in state.survey.entries):
                rules.setdefault(names[own], self.rules[own].renamed(names))
                free += [names[own]] * (own in self.free and names[own] not in free)
        return FieldPlan(self.found, free, rules, self.left)

    def pattern(self, name: str) -> str:
        """Fields that need each other move alike, as the two time levels of a leapfrog must."""
        known = self.found.known
        needs = {one: set(known[one].needs or ()) for one in self.rules if one in known}
        own = {one for one in needs.get(name, ()) if not (one in known and known[one].follows)}
        return min({name} | own & known.keys() | {one for one in needs if name in needs[one]})


def _on_which_levels_depend(
    options: PerturbOptions, found: Inventory, state: SourceState, asked: list[str]
) -> dict[str, str]:
    """Fields such as layer thicknesses, in which free noise would make a shock or cross levels."""
    layout = state.files.layout
    terms = moving_terms(layout)
    left = [
        name
        for name in layout.analysed
        if {name, *(found.known.get(name, VariableProfile()).needs or ())} & terms
        and name not in options.named
    ]
    return dict.fromkeys(left * (len(left) < len(layout.analysed)), "the levels depend on them")


def _derived(
    options: PerturbOptions, found: Inventory, given: dict[str, Rules], asked: Collection[str]
) -> tuple[dict[str, str], list[str]]:
    """The expression of each field that takes its noise from others; and the fields that would, if
    those were perturbed. Of two that each follow from the other, the state's first is derived."""

    def place(name: str) -> int:
        return next((k for k, one in enumerate(found.profile.state) if matches([one], [name])), 0)

    formulas: dict[str, str] = {}

    def sources(text: str) -> set[str]:
        names = set(Limits(follows=text).reads_after())
        return names.union(*(sources(formulas[name]) for name in names & formulas.keys()))

    for name in sorted(found.names, key=place):
        known, own = found.known[name], given.get(name, Rules()).follows
        noise = () if name in options.named else known.noise or ()
        for text in filter(None, (known.follows, *noise) if own is None else (own,)):
            there = set(Limits(follows=text).reads()) <= set(found.names)
            moves = bool(sources(text) & set(asked))
            if there and name not in sources(text) and (moves or name not in options.named):
                if moves or name in asked:
                    formulas[name] = text
                break
    free = set(asked) - formulas.keys()
    derived = {name: text for name, text in formulas.items() if sources(text) & free}
    return derived, [name for name in formulas if name not in derived]
