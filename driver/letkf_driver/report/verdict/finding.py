"""One statement of the verdict: a notice with a title, evidence and advice."""

from collections.abc import Sequence

from letkf_mpi.notices import Notice, Severity


class Finding(Notice):
    def __init__(
        self,
        code: str,
        severity: Severity,
        title: str,
        evidence: str,
        advice: str = "",
        groups: Sequence[str] = (),
        distorted: Sequence[str] = (),
    ) -> None:
        """
        advice     Settings are between backticks. It holds no name from the user's files.
        groups     The observation types to look at.
        distorted  The types whose statistics this fault distorts, so that they can show no other.
        """
        values = {"title": title, "evidence": evidence, "advice": advice}
        types = {"groups": list(groups), "distorted": list(distorted)}
        super().__init__(code, severity, "{title}.\n  {evidence} {advice}", values | types)


def some(items: list[str], most: int = 3) -> str:
    """The first few items as a phrase, with a count of the rest."""
    return "; ".join(items[:most]) + f"; and {len(items) - most} more" * (len(items) > most)


def sentence(phrase: str) -> str:
    return f"{phrase[:1].upper()}{phrase[1:]}."
