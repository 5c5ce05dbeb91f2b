"""Where and when an output takes a maximum."""

from dataclasses import dataclass

from fevaldesign.records import Record

#: A second peak ties with the highest if it is lower by less than this share of the values' range.
TIE = 1e-3


@dataclass(frozen=True, kw_only=True, eq=False)
class Peak(Record):
    """One maximum in an output. It has a place, a time or both."""

    value: float
    place: tuple[float, ...] | None = None
    time: float | None = None
    #: Another place, and another time, at which the value is as high.
    tied_place: tuple[float, ...] | None = None
    tied_time: float | None = None

    def where(self) -> str:
        """Describe the place and the time."""
        return _where(self.place, self.time)

    def tie_warning(self, output: str) -> str | None:
        """Return a warning that ``output`` is not differentiable here, if two maxima tie."""
        if self.tied_place is None and self.tied_time is None:
            return None
        return (
            f"The maximum in '{output}' is at {self.where()}, and ties with that at "
            f"{_where(self.tied_place, self.tied_time)}. The gradient holds only while the maximum "
            "stays where it is. That is harmless if the inputs move both alike, as by symmetry. If "
            "not, give each peak an output of its own, or use SmoothMax."
        )


def _where(place: tuple[float, ...] | None, time: float | None) -> str:
    parts = [] if place is None else [f"({', '.join(f'{x:.5g}' for x in place)})"]
    return " at ".join(parts if time is None else [*parts, f"the time {time:.6g}"])
