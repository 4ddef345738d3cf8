"""What must hold of one field, as a config's `[variables]` or a model's profile states it."""

from typing import Any, Self

from msgspec.structs import replace

from letkf_mpi.settings import Positive, Settings


class Limits(Settings, frozen=True):
    """The constraints on one field. `constraints.py` applies them."""

    min: float | None = None
    """Every member's analysis is raised to at least this."""
    max: float | None = None
    """Every member's analysis is lowered to at most this."""
    max_sum: Positive | None = None
    """For a variable with categories, as sea ice has: where their sum in a member's analysis is
    beyond this, all are scaled down alike."""

    def stated(self) -> dict[str, Any]:
        """The constraints that are set, by key, without the other settings of a subclass."""
        values = {key: getattr(self, key) for key in Limits.__struct_fields__}
        return {key: value for key, value in values.items() if value is not None}

    def within(self, defaults: "Limits") -> Self:
        """With the constraints of `defaults` for the keys that these leave unset."""
        return replace(self, **defaults.stated() | self.stated())


UNLIMITED = Limits()
