"""The prior: which term is wrong, by how much, and how that grows.

A neglected term's relative size is a dimensionless group. So with ``x`` the logarithms of the
controls, or of a suspect's state, a flaw is

    lam(x) = offset z_0 + size g(x) (z_1 + roughness sum_k z_k wave_k(x)),

where the ``z`` are standard normal. The growth ``g`` is a power law ``exp(b . x)``, or the part of
one above a threshold, and is 1 where the QoI feels it. All else is drawn for each particle, from
standard normal *scores*. Given those, ``lam`` is linear in ``z``.

The numbers below were tuned on the benchmark's tuning seeds, as docs/evidence.md describes.
"""

import numpy as np
from scipy.special import ndtr

from fevaldesign.columns import Array
from fevaldesign.model_error.frame import Frame
from fevaldesign.model_error.quantities import Quantities
from fevaldesign.model_error.terms import Term

#: The chance that the first flaw, and that a second one, lies in a suspect if there are any.
SUSPECT_SHARES = (0.75, 0.25)
#: The output itself is this much as likely to be wrong as any one parameter.
OUTPUT_ODDS = 0.4
#: The chance of a second flaw.
SECOND_FLAW = 0.4
#: A flaw's size lies between these, by its linearised effect on the QoI. A second one is usually
#: the smaller. It is log-uniform but for a lean to the large end, by this power of a uniform.
EFFECTS, LEAN = ((0.012, 3.0), (0.005, 1.0)), 0.85
#: The chance that the model is as good as sound, with one flaw between these and no constant.
#: Without it, very precise data that agree with the model would leave only hidden thresholds.
SOUND, SOUND_EFFECTS = 0.07, (1e-6, 0.012)
#: The chances of a constant that is comparable with the growing part, as when the term was fitted
#: at some state, and of one that is unrelated to it. Then the range of each.
TIED_OFFSET, FREE_OFFSET = 0.3, 0.25
TIED_OFFSETS, FREE_OFFSETS = (0.1, 1.0), (0.01, 0.5)
#: The mean and standard deviation of the exponent of a suspect's state.
STATE_EXPONENT = (1.3, 0.55)
#: The standard deviation of the exponents of the controls, and of a sensor's coordinates.
CONTROL_EXPONENT, SENSOR_EXPONENT = 1.0, 0.25
#: A group seldom holds every control. One whose exponent has a smaller score than this is left out.
LEFT_OUT = 0.6
#: The chance that a flaw grows with the QoI's signal, as a neglected nonlinearity does. Then that
#: exponent's mean and standard deviation, and the share that the controls' exponents keep.
WITH_SIGNAL, SIGNAL_EXPONENT, BESIDE_SIGNAL = 0.5, (0.65, 0.4), 0.6
#: The chance that all exponents are steeper, by a log-uniform factor in this range.
STEEP, STEEPNESS = 0.15, (1.0, 4.0)
#: The chances of a threshold for a suspect and for any other term, and how far below the
#: prediction it lies, in the logarithm of the power law.
STATE_THRESHOLD, CONTROL_THRESHOLD, THRESHOLD_DEPTHS = 0.15, 0.05, (0.1, 2.0)
#: The smooth departure from a power law: its relative size, and its length in ``x`` for a suspect
#: and for any other term.
ROUGHNESS, STATE_LENGTH, CONTROL_LENGTHS = (0.03, 0.5), 2.5, (0.6, 2.0)
#: It is mostly a function of the group ``b . x``, and varies across that at this share of the rate.
ACROSS = 0.3
#: Where no control spans this much in ``x``, the lengths shrink with the span, at most this often.
USUAL_SPAN, MOST_SHRINKING = 2.0, 4.0
#: The chance that zero is the origin of the controls that allow it. Otherwise the origin lies
#: outside a control's range by a share of it between these.
FROM_ZERO, CONTROL_GAPS = 0.8, (0.1, 2.0)
#: The chances that a state's origin is its highest value, and that it is somewhere inside, as for a
#: stress of either sign. Otherwise it is the lowest, or for half the particles somewhat below.
FROM_HIGHEST, FROM_INSIDE, STATE_GAPS = 0.04, 0.05, (0.003, 0.5)
#: In planning, the exponents are doubted by this share of their prior spread.
TILT = 0.6

_WAVES = 4
#: The ``z`` of one flaw: the offset, the growth, and a cosine and a sine for each wave.
WEIGHTS = 2 + 2 * _WAVES
#: No flaw is more than this many times what the QoI feels, which keeps matrices well conditioned.
_MOST_GROWTH = 400.0
#: The QoI's highest state is the highest at which it has this share of its largest weight.
_FELT = 0.01
#: A term that the QoI feels by less than this is sized as if it did feel so much.
_LEAST_SLOPE = 1e-4
#: The scores of a flaw that are single numbers, in order.
_SCALARS = (
    *("present", "term", "size", "offset_kind", "offset", "steep", "steepness", "with_signal"),
    *("threshold", "depth", "roughness", "length", "origin_kind", "origin", "gap"),
)


def log_uniform(unit: Array, ends: tuple[float, float]) -> Array:
    """Map numbers that are uniform on [0, 1] to ones that are log-uniform between two ends."""
    return ends[0] * (ends[1] / ends[0]) ** unit


class FlawPrior:
    """Turns scores into flaws.

    Args:
        qoi: The QoI at the prediction, as one row.
    """

    def __init__(self, terms: list[Term], frame: Frame, qoi: Quantities) -> None:
        self.terms, self.frame, self.qoi = terms, frame, qoi
        self.suspects = [index for index, term in enumerate(terms) if term.kind == "suspect"]
        self.controls = len(frame.varying)
        #: The coordinates of a flaw that is no suspect's: the signal, the controls, the sensor.
        self.coordinates = 1 + self.controls + qoi.sensor.shape[1]
        #: What the lengths of such a flaw's roughness are divided by.
        self.shrinking = USUAL_SPAN / np.clip(frame.span, USUAL_SPAN / MOST_SHRINKING, USUAL_SPAN)
        self._each = len(_SCALARS) + self.controls + (1 + _WAVES) * self.coordinates
        #: How many scores a particle needs.
        self.dimension = 2 * self._each

    def chances(self, order: int) -> Array:
        """Return the chance of each term, for the first flaw or the second."""
        share = SUSPECT_SHARES[order] if self.suspects else 0.0
        odds = {"parameter": 1.0, "suspect": 0.0, "output": OUTPUT_ODDS}
        chances = np.array([odds[term.kind] for term in self.terms])
        chances *= (1 - share) / chances.sum()
        chances[self.suspects] = share / max(len(self.suspects), 1)
        return chances

    def flaws(self, scores: Array) -> list["Flaw"]:
        """Return the first and the second flaw of each particle."""
        each = self._each
        sound = ndtr(scores[:, 0]) < SOUND  # the first flaw has no other use for "present"
        return [Flaw(self, order, scores[:, order * each :][:, :each], sound) for order in (0, 1)]


class Flaw:
    """One flaw for each of some particles.

    Attributes:
        term: The term that is wrong.
        size, offset: As in the formula. They are zero where there is no such flaw.
    """

    def __init__(self, prior: FlawPrior, order: int, scores: Array, sound: np.ndarray) -> None:
        self._prior = prior
        scalars, gaps, vectors = np.split(
            scores, [len(_SCALARS), len(_SCALARS) + prior.controls], 1
        )
        unit = dict(zip(_SCALARS, ndtr(scalars.T), strict=True))
        last = len(prior.terms) - 1
        self.term = np.minimum(np.searchsorted(prior.chances(order).cumsum(), unit["term"]), last)
        self._of_suspect = [np.flatnonzero(self.term == term) for term in prior.suspects]
        in_state = np.isin(self.term, prior.suspects)
        self._of_controls = np.flatnonzero(~in_state)
        self._set_sizes(order, unit, sound)
        self._set_origins(unit, gaps)
        vectors = vectors.reshape(len(scores), 1 + _WAVES, -1)
        self._set_exponents(unit, in_state, vectors[:, 0])
        self._set_departures(unit, in_state, vectors[:, 1:])
        self._top, self._felt = self._reference()

    def _set_sizes(self, order: int, unit: dict[str, Array], sound: np.ndarray) -> None:
        present = ~sound & (unit["present"] < SECOND_FLAW) if order else ~sound
        slopes = np.maximum(np.abs(self._prior.qoi.slopes[0]), _LEAST_SLOPE)
        effect = present * log_uniform(unit["size"] ** LEAN, EFFECTS[order])
        if order == 0:
            effect[sound] = log_uniform(unit["size"][sound], SOUND_EFFECTS)
        self.size = effect / slopes[self.term]
        tied = self.size * log_uniform(unit["offset"], TIED_OFFSETS)
        free = log_uniform(unit["offset"], FREE_OFFSETS) / np.maximum(slopes[self.term], 1)
        kinds = [unit["offset_kind"] < TIED_OFFSET, unit["offset_kind"] > 1 - FREE_OFFSET]
        self.offset = present * np.select(kinds, [tied, free])

    def _set_origins(self, unit: dict[str, Array], gaps: Array) -> None:
        self._from_zero = unit["origin_kind"] < FROM_ZERO
        self._control_gaps = np.sign(gaps) * log_uniform(2 * ndtr(np.abs(gaps)) - 1, CONTROL_GAPS)
        kinds = [unit["origin_kind"] < FROM_HIGHEST, unit["origin_kind"] > 1 - FROM_INSIDE]
        self._state_origins = np.select(kinds, [1.0, unit["origin"]])
        self._state_gaps = (unit["gap"] > 0.5) * log_uniform(2 * unit["gap"] - 1, STATE_GAPS)

    def _set_exponents(self, unit: dict[str, Array], in_state: np.ndarray, scores: Array) -> None:
        controls = slice(1, 1 + self._prior.controls)
        with_signal = unit["with_signal"] < WITH_SIGNAL
        exponents = SENSOR_EXPONENT * scores
        takes_part = np.abs(scores[:, controls]) > LEFT_OUT
        exponents[:, controls] = CONTROL_EXPONENT * scores[:, controls] * takes_part
        exponents[with_signal, controls] *= BESIDE_SIGNAL
        # The first coordinate is the state for a suspect, and the signal for any other term.
        of_state = STATE_EXPONENT[0] + STATE_EXPONENT[1] * scores[:, 0]
        of_signal = SIGNAL_EXPONENT[0] + SIGNAL_EXPONENT[1] * scores[:, 0]
        exponents[:, 0] = np.where(in_state, of_state, with_signal * of_signal)
        steep = unit["steep"] < STEEP
        self._steepness = np.where(steep, log_uniform(unit["steepness"], STEEPNESS), 1)[:, None]
        self._exponents = exponents * self._steepness

    def _set_departures(self, unit: dict[str, Array], in_state: np.ndarray, scores: Array) -> None:
        """Set the threshold, and the waves from scores of shape (particles, waves, axes)."""
        along = scores[:, :, :1] * self._exponents[:, None]
        across = scores * self._steepness[:, None]
        of_state = across / STATE_LENGTH
        across[:, :, 0] = 0
        across[:, :, 1 : 1 + self._prior.controls] *= ACROSS
        lengths = log_uniform(unit["length"], CONTROL_LENGTHS) / self._prior.shrinking
        of_controls = (along + across) / lengths[:, None, None]
        self._frequencies = np.where(in_state[:, None, None], of_state, of_controls)
        self._roughness = log_uniform(unit["roughness"], ROUGHNESS) / np.sqrt(_WAVES)
        has_threshold = unit["threshold"] < np.where(in_state, STATE_THRESHOLD, CONTROL_THRESHOLD)
        depth = THRESHOLD_DEPTHS[0] + unit["depth"] * np.ptp(THRESHOLD_DEPTHS)
        self._threshold = has_threshold * np.exp(-depth)

    def _state_coordinates(self, suspect: int, states: Array) -> Array:
        rows = self._of_suspect[suspect]
        origins, gaps = self._state_origins[rows], self._state_gaps[rows]
        return self._prior.frame.state_logs(suspect, states, origins, gaps)[..., None]

    def _control_coordinates(self, quantities: Quantities) -> Array:
        rows = self._of_controls
        x = np.empty((len(rows), len(quantities), self._prior.coordinates))
        controls = self._prior.controls
        x[:, :, 0] = quantities.signal
        x[:, :, 1 : 1 + controls] = self._prior.frame.control_logs(
            quantities.controls, self._from_zero[rows], self._control_gaps[rows]
        )
        x[:, :, 1 + controls :] = quantities.sensor
        return x

    def _reference(self) -> tuple[Array, Array]:
        """Return the largest ``b . x`` that the QoI feels, and the growth that it feels in all."""
        top, felt = np.zeros(len(self.term)), 1 - self._threshold
        qoi = self._prior.qoi
        for suspect, rows in enumerate(self._of_suspect):
            weights = np.abs(qoi.density[0, suspect])
            if not weights.any():
                weights = np.ones(len(weights))
            x = self._state_coordinates(suspect, qoi.grid[suspect])
            powers = self._exponents[rows, :1] * x[..., 0]
            top[rows] = powers[:, weights >= _FELT * weights.max()].max(axis=1)
            felt[rows] = self._growth(rows, powers - top[rows, None]) @ weights / weights.sum()
        return top, felt

    def _growth(self, rows: np.ndarray, powers: Array) -> Array:
        power_law = np.exp(np.minimum(powers, np.log(_MOST_GROWTH)))
        return np.maximum(power_law - self._threshold[rows, None], 0)

    def _basis_at(self, rows: np.ndarray, x: Array, tilts: bool) -> Array:
        """Return what multiplies each ``z``, at coordinates of shape (particles, points, axes)."""
        axes = x.shape[2]
        powers = (x @ self._exponents[rows, :axes, None])[..., 0] - self._top[rows, None]
        growth = np.minimum(self._growth(rows, powers) / self._felt[rows, None], _MOST_GROWTH)
        growth = (self.size[rows, None] * growth)[..., None]
        basis = np.zeros((*x.shape[:2], WEIGHTS + tilts * self._prior.coordinates))
        # Single precision is ample for a phase, and its sine is several times as fast.
        phases = (x @ self._frequencies[rows, :, :axes].swapaxes(1, 2)).astype(np.float32)
        rough = growth * self._roughness[rows, None, None]
        basis[..., 0] = self.offset[rows, None]
        basis[..., 1:2] = growth
        basis[..., 2 : 2 + _WAVES] = rough * np.cos(phases)
        basis[..., 2 + _WAVES : WEIGHTS] = rough * np.sin(phases)
        if tilts:
            basis[..., WEIGHTS : WEIGHTS + axes] = growth * self._tilts(rows, x)
        return basis

    def _tilts(self, rows: np.ndarray, x: Array) -> Array:
        """Return the derivative of ``log g`` for each exponent, times a typical doubt of it."""
        if rows is self._of_controls:
            spreads = np.full(x.shape[2], TILT * SENSOR_EXPONENT)
            spreads[0], spreads[1 : 1 + self._prior.controls] = 0, TILT * CONTROL_EXPONENT
            return x * spreads
        exponents = self._exponents[rows, :1, None]
        return TILT * (x - self._top[rows, None, None] / np.where(exponents == 0, 1, exponents))

    def basis(self, quantities: Quantities, tilts: bool = False) -> Array:
        """Return ``B`` of ``lam = B z``, in the shape (particles, quantities, `WEIGHTS`).

        With ``tilts``, further columns stand for the doubt about the exponents, linearised.
        """
        width = WEIGHTS + tilts * self._prior.coordinates
        basis = np.empty((len(self.term), len(quantities), width))
        x = self._control_coordinates(quantities)
        basis[self._of_controls] = self._basis_at(self._of_controls, x, tilts)
        for suspect, rows in enumerate(self._of_suspect):
            x = self._state_coordinates(suspect, quantities.grid[suspect])
            basis[rows] = quantities.density[:, suspect] @ self._basis_at(rows, x, tilts)
        return basis
