"""The kinds of request: which of a model's methods answers one, and with what numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fevaldesign.columns import Array, Columns
from fevaldesign.model.base import Evaluation, Model
from fevaldesign.model.suspects import FactorTable, StateSensitivity
from fevaldesign.runtime.hashing import digest_object


class Kind:
    """A request for an output and its gradients. A subclass asks for something else."""

    #: The names of any numbers that follow each gradient. They are part of a checkpoint's keys.
    extras: tuple[str, ...] = ()
    #: Joins the output's name in those keys, if the numbers depend on more than the request shows.
    tag = ""

    def call(
        self, model: Model, output: str, points: Columns, sensors: Columns, wrt: Sequence[str]
    ) -> Evaluation:
        """Answer for every point with every sensor, as `Model.evaluate` does."""
        return model.evaluate(output, points, sensors=sensors, wrt=wrt)

    def call_pairs(
        self, model: Model, output: str, points: Columns, sensors: Columns, wrt: Sequence[str]
    ) -> Evaluation:
        """Answer for point ``i`` with sensor ``i``, as `Model.evaluate_pairs` does."""
        return model.evaluate_pairs(output, points, sensors=sensors, wrt=wrt)


#: The usual kind.
GRADIENTS = Kind()


def _values_alone(values: Array) -> Evaluation:
    return Evaluation(values[:, None], np.empty((len(values), 1, 0)))


class WithStates(Kind):
    """Pairs, with the `StateSensitivity` of ``suspects`` at ``knots`` after each gradient."""

    def __init__(self, suspects: Sequence[str], knots: int) -> None:
        self._suspects, self._knots = suspects, knots
        self.extras = tuple(
            f"{part} {knot} of {suspect}"
            for suspect in suspects
            for part in StateSensitivity._fields
            for knot in range(knots)
        )

    def call_pairs(
        self, model: Model, output: str, points: Columns, sensors: Columns, wrt: Sequence[str]
    ) -> Evaluation:
        evaluation = super().call_pairs(model, output, points, sensors, wrt)
        columns = [evaluation.gradients]
        for suspect in self._suspects:
            states, weights = model.state_sensitivity(
                output, points, sensors=sensors, suspect=suspect, knots=self._knots
            )
            columns += [states[:, None], weights[:, None]]
        errors = getattr(evaluation, "errors", None)
        if errors is not None:  # the weights have no estimate
            errors = np.pad(errors, [(0, 0), (0, 0), (0, len(self.extras))])
        return Evaluation(evaluation.values, np.concatenate(columns, axis=-1), errors)

    def sensitivities(self, extras: Array) -> StateSensitivity:
        """Turn an outcome's ``extras`` into arrays of shape (rows, suspects, knots)."""
        parts = extras.reshape(len(extras), len(self._suspects), 2, self._knots)
        return StateSensitivity(parts[:, :, 0], parts[:, :, 1])


@dataclass(frozen=True)
class Scaled(Kind):
    """The values of pairs with a suspect at a uniform factor, which is a `column` of the points."""

    suspect: str

    @property
    def column(self) -> str:
        return f"the factor on {self.suspect}"

    def call_pairs(
        self, model: Model, output: str, points: Columns, sensors: Columns, wrt: Sequence[str]
    ) -> Evaluation:
        inputs = dict(points)
        factors = inputs.pop(self.column)
        return _values_alone(
            model.evaluate_scaled(
                output, inputs, sensors=sensors, suspect=self.suspect, factors=factors
            )
        )


class Flawed(Kind):
    """The values of pairs under ``flaws``, which give some suspects' factors by their states."""

    def __init__(self, flaws: Mapping[str, FactorTable]) -> None:
        self._flaws = flaws
        self.tag = f" with the flaws {digest_object({n: list(f) for n, f in flaws.items()})}"

    def call_pairs(
        self, model: Model, output: str, points: Columns, sensors: Columns, wrt: Sequence[str]
    ) -> Evaluation:
        return _values_alone(
            model.evaluate_flawed(output, points, sensors=sensors, flaws=self._flaws)
        )


class ResidualErrors(Kind):
    """The discretisation errors of pairs, by dual-weighted residuals, in place of their values."""

    tag = " by dual-weighted residuals"

    def call_pairs(
        self, model: Model, output: str, points: Columns, sensors: Columns, wrt: Sequence[str]
    ) -> Evaluation:
        discretisation = model._discretisation()
        assert discretisation is not None
        return _values_alone(discretisation.residual_errors(output, points, sensors))
