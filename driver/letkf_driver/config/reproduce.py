"""The [reproduce] section, which makes an experiment of an ordinary config."""

from typing import Annotated

import msgspec

from letkf_mpi.settings import Count, Settings


class Variant(Settings, frozen=True):
    """One row of an experiment."""

    name: str
    """Its label in the table and the plot."""
    set: tuple[str, ...] = ()
    """What differs from the rest of the config, each as `--set` takes it."""
    published: dict[str, float] = {}
    """By score, the published figure. It is met within 5%; an RMSE also if ours is lower."""


class Claim(Settings, frozen=True):
    """A published statement, as bounds on a score or on the ratio of two."""

    text: str
    """The statement in words."""
    of: str
    """The variant that is measured."""
    score: str | None = None
    """Omitted: the experiment's first."""
    over: str | None = None
    """Divide, seed by seed, by the score of this variant."""
    over_score: str | None = None
    """Divide by this score instead. With no `over`, it is of the same variant."""
    at_least: float | None = None
    """The claim is met if the mean over seeds is at least this."""
    at_most: float | None = None
    """The claim is met if the mean over seeds is at most this."""

    def __post_init__(self) -> None:
        if self.at_least is None and self.at_most is None:
            raise ValueError("give `at_least` or `at_most`")


class Reproduce(Settings, frozen=True):
    """Read by `letkf reproduce` alone: what to run, and what was published."""

    title: str
    """One line, for `--list`."""
    source: str
    """Where the figures or claims were published."""
    variants: tuple[Variant, ...]
    """Each is a [[reproduce.variants]] section."""
    claims: tuple[Claim, ...] = ()
    """Each is a [[reproduce.claims]] section."""
    tuned: str = ""
    """The settings that the source does not give, and that we chose by their results."""
    notes: str = ""
    """The set-up in words, and the reason for any gap."""
    seeds: Count = 4
    """Runs of each variant. All variants get the same truths and the same observations."""
    spin_up: Annotated[float, msgspec.Meta(ge=0, lt=1)] = 0.5
    """The share of the cycles that is not scored."""
    scores: tuple[str, ...] = ("analysis_rmse",)
    """The columns of the table: time means of records of history.nc, as `name` or `name.label`.
    The first is plotted."""
    module: str | None = None
    """A Python module with `measure(config)`, or `draw(figure, findings)`, or both."""
    in_all: bool = True
    """Whether `letkf reproduce all` runs it."""

    def __post_init__(self) -> None:
        names = [variant.name for variant in self.variants]
        if not (names and self.scores) or len(set(names)) < len(names):
            raise ValueError("give at least one score and one variant, and no name twice")
        for claim in self.claims:
            for name in {claim.of, claim.over or claim.of}.difference(names):
                raise ValueError(f'a claim names "{name}"; the variants are {", ".join(names)}')
