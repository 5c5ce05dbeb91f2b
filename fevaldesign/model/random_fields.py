"""What the methods know of a random field: standard normal inputs, one for each of its modes."""

from dataclasses import dataclass

from fevaldesign.records import Record


@dataclass(frozen=True, kw_only=True, eq=False)
class Expansion(Record):
    """A truncated Karhunen-Loeve expansion."""

    modes: int
    #: The share of the field's stated variance, over its domain, that the modes keep on the mesh.
    variance_share: float
    #: Equal for two expansions only if a coefficient means the same in both.
    digest: str

    def names(self, field: str) -> tuple[str, ...]:
        """Return the coefficients' names for a ``field``, as ``soil[1]``, largest mode first."""
        return tuple(f"{field}[{number}]" for number in range(1, self.modes + 1))
