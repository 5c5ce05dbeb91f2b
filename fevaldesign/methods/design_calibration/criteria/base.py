"""What a criterion has to provide."""

from abc import ABC, abstractmethod
from typing import ClassVar

from fevaldesign.columns import Array
from fevaldesign.methods.design_calibration.coordinates import WhitenedCoordinates


class Criterion(ABC):
    """A positive function of a design's information, which a better design makes smaller."""

    #: For the report, words that follow "These experiments minimise".
    description: ClassVar[str]
    #: Whether the best design changes with the parameters' units.
    depends_on_units: ClassVar[bool] = False

    #: The gain of a rank-one update that is exact for it: "log_determinant", "trace" or None.
    exact_gain: ClassVar[str | None] = None

    def __init__(self, coordinates: WhitenedCoordinates) -> None:
        self.coordinates = coordinates

    @abstractmethod
    def pieces(self, information: Array) -> Array:
        """Return smooth numbers whose largest is the criterion, so that a search sees its kinks.

        Args:
            information: ``M`` of `WhitenedCoordinates`, of shape (..., samples, p, p).

        Returns:
            An array of shape (..., pieces). A smooth criterion has one piece.
        """

    def value(self, gradients: Array) -> float:
        """Return the criterion of a design's ``gradients``, of shape (readings, samples, p)."""
        return float(self.pieces(self.coordinates.information(gradients)).max())

    def averaged(self, pieces: Array) -> Array:
        """Turn pieces of shape (..., samples, pieces) into those of the mean over the samples.

        A mean of several maxima is not the largest of a few smooth numbers, so it is one piece.
        """
        weights = self.coordinates.weights
        if len(weights) == 1:
            return pieces[..., 0, :]
        return (pieces.max(axis=-1) @ weights)[..., None]
