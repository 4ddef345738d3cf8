"""The [quality] section of a first config."""

from letkf_driver.guess.draft import Draft


def guess_quality(draft: Draft) -> None:
    draft.section("[quality]")
    draft.set("background_check", 5, "reject departures beyond 5 sqrt(error^2 + spread^2)")
