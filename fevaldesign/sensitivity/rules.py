"""Rules for expectations over the parameters: Gauss quadrature, Sobol, hypercube, Monte Carlo."""

import functools
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy  # its stats and interpolate load on first use
from scipy import linalg, special

from fevaldesign.columns import Array
from fevaldesign.runtime.seeds import Stream
from fevaldesign.study.distributions import Parameter, Samples, is_lognormal

#: The independent replicates that a random rule is made of. Their spread gives its error.
REPLICATES = 8
#: The standard normal grid that discretises a distribution. Beyond 8 lies a probability of 1e-15.
_NORMAL_LIMIT, _NORMAL_COUNT = 8, 1601
#: Keeps points off the faces of the unit cube, where quantiles are infinite.
_MARGIN = 1e-12
#: How many values of a Gauss rule's polynomial are taken: about a hundred beyond a 2.5% point.
_INTERPOLATED = 4096


@dataclass(frozen=True, eq=False)
class Rule:
    """Parameter samples with weights that sum to one."""

    method: str  #: "exact" where all are known, "samples" where all given samples are used
    columns: dict[str, Array]
    weights: Array
    replicate: np.ndarray | None = None  #: for random rules, each sample's replicate
    order: int = 0  #: for Gauss rules, the nodes for each parameter

    def __len__(self) -> int:
        return len(self.weights)


def uncertain(parameters: Mapping[str, Parameter]) -> dict[str, Parameter]:
    """Return those of ``parameters`` that are not known numbers."""
    return {name: entry for name, entry in parameters.items() if not isinstance(entry, float)}


def has_density(parameter: Parameter) -> bool:
    """Say whether ``parameter`` is a continuous distribution, as a Gauss rule needs."""
    return hasattr(parameter, "logpdf") and not hasattr(getattr(parameter, "dist", None), "pmf")


def _complete(
    parameters: Mapping[str, Parameter], drawn: Mapping[str, Array], count: int
) -> dict[str, Array]:
    """Add the known values to some samples, in the study's order."""
    return {
        name: np.array(drawn[name], float) if name in drawn else np.full(count, entry)
        for name, entry in parameters.items()
    }


def _quantiles(parameter: Parameter, normal: Array) -> Array:
    """Map standard normal variables to a distribution, accurately in both tails."""
    tail = special.ndtr(-np.abs(normal))
    return np.where(normal < 0, parameter.ppf(tail), parameter.isf(tail))


def _gauss_nodes(parameter: Parameter, order: int) -> tuple[Array, Array]:
    if not np.isfinite(parameter.support()).any() or is_lognormal(parameter):
        nodes, weights = special.roots_hermitenorm(order)
        return _quantiles(parameter, nodes), weights / weights.sum()
    # Lanczos on a fine discretisation gives the distribution's own Gauss rule.
    normal = np.linspace(-_NORMAL_LIMIT, _NORMAL_LIMIT, _NORMAL_COUNT)
    x, root = _quantiles(parameter, normal), np.exp(-(normal**2) / 4)
    middle, width = parameter.ppf(0.5), parameter.ppf(0.75) - parameter.ppf(0.25)
    x = (x - middle) / width
    basis = [root / linalg.norm(root)]
    for _ in range(order - 1):
        vector = x * basis[-1]
        for earlier in basis * 2:
            vector -= (vector @ earlier) * earlier
        basis.append(vector / linalg.norm(vector))
    nodes, vectors = linalg.eigh(np.array(basis) * x @ np.array(basis).T)
    return middle + width * nodes, vectors[0] ** 2


def gauss(parameters: Mapping[str, Parameter], order: int) -> Rule:
    """Return the tensor Gauss rule over ``parameters``, with ``order`` nodes for each."""
    varying = uncertain(parameters)
    if not varying:
        return Rule("exact", _complete(parameters, {}, 1), np.ones(1))
    nodes, weights = zip(*(_gauss_nodes(entry, order) for entry in varying.values()), strict=True)
    grid = [axis.ravel() for axis in np.meshgrid(*nodes, indexing="ij")]
    product = functools.reduce(np.multiply.outer, weights).ravel()
    columns = _complete(parameters, dict(zip(varying, grid, strict=True)), len(product))
    return Rule("gauss", columns, product / product.sum(), order=order)


def _latin_hypercube(count: int, dimension: int, rng: np.random.Generator) -> Array:
    """Return one point in each of ``count`` equal slices of every axis.

    These are SciPy's points for the same generator. Every search needs some, and importing
    ``scipy.stats`` takes longer than a small search does.
    """
    (own,) = rng.spawn(1)
    within_slice = own.random((count, dimension))
    slices = np.column_stack([1 + own.permutation(count) for _ in range(dimension)])
    return (slices - within_slice) / count


def unit_points(method: str, count: int, dimension: int, rng: np.random.Generator) -> Array:
    """Sample the open unit cube by a ``method`` of `random`. The shape is (count, dimension)."""
    if method == "monte_carlo" or dimension == 0:
        points = rng.random((count, dimension))
    elif method == "latin_hypercube":
        points = _latin_hypercube(count, dimension, rng)
    else:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The balance properties")
            points = scipy.stats.qmc.Sobol(dimension, rng=rng).random(count)
    return np.clip(points, _MARGIN, 1 - _MARGIN)


def _sources(parameters: Mapping[str, Parameter]) -> dict[str, tuple[str, str]]:
    """Return the random variable that each uncertain parameter is drawn with."""
    return {
        name: ("joint", entry.source) if isinstance(entry, Samples) else ("own", name)
        for name, entry in uncertain(parameters).items()
    }


def dimension(parameters: Mapping[str, Parameter]) -> int:
    """Return the number of independent random variables. A set of joint samples is one."""
    return len(set(_sources(parameters).values()))


def from_unit(parameters: Mapping[str, Parameter], points: Array) -> dict[str, Array]:
    """Map ``points`` of the unit cube, of shape (samples, `dimension`), to ``parameters``."""
    sources = _sources(parameters)
    axes = list(dict.fromkeys(sources.values()))
    drawn, orders = {}, {}
    for name, source in sources.items():
        entry, u = parameters[name], points[:, axes.index(source)]
        if isinstance(entry, Samples):
            if source not in orders:  # sorted rows let a stratified rule stratify them
                orders[source] = np.argsort(entry.values, kind="stable")
            drawn[name] = entry.values[orders[source][(u * len(entry.values)).astype(int)]]
        else:
            drawn[name] = entry.ppf(u)
    return _complete(parameters, drawn, len(points))


def random(parameters: Mapping[str, Parameter], method: str, count: int, seed: int) -> Rule:
    """Return ``count`` equally weighted samples, by "sobol", "latin_hypercube" or "monte_carlo"."""
    if not uncertain(parameters):
        return gauss(parameters, 1)
    rng = Stream.PARAMETER_SAMPLES.of(seed)
    sizes = [len(part) for part in np.array_split(np.empty(count), min(REPLICATES, count))]
    points = np.vstack([unit_points(method, size, dimension(parameters), rng) for size in sizes])
    replicate = np.repeat(np.arange(len(sizes)), sizes)
    return Rule(method, from_unit(parameters, points), np.full(count, 1 / count), replicate)


def given(parameters: Mapping[str, Parameter], most: int) -> Rule | None:
    """Return the joint samples of ``parameters``, if at most ``most`` and all that is uncertain."""
    varying = uncertain(parameters)
    if dimension(parameters) != 1 or not all(isinstance(p, Samples) for p in varying.values()):
        return None
    count = len(next(iter(varying.values())).values)
    if count > most:
        return None
    columns = _complete(parameters, {name: p.values for name, p in varying.items()}, count)
    replicate = np.arange(count) * min(REPLICATES, count) // count
    return Rule("samples", columns, np.full(count, 1 / count), replicate)


def interpolated(parameters: Mapping[str, Parameter], rule: Rule, values: Array) -> Array:
    """Return equally likely values of the polynomial through ``values``, one at each Gauss node.

    The nodes themselves give moments, but are too few and too central to give quantiles.
    """
    varying = uncertain(parameters)
    points = unit_points("sobol", _INTERPOLATED, len(varying), np.random.default_rng(0))
    samples = from_unit(varying, points)
    bases = []
    for name, entry in varying.items():
        nodes, places = _gauss_nodes(entry, rule.order)[0], samples[name]
        if is_lognormal(entry):
            nodes, places = (np.log(x - entry.support()[0]) for x in (nodes, places))
        basis = scipy.interpolate.BarycentricInterpolator(nodes, np.eye(rule.order), rng=0)
        bases.append(basis(places))
    parts = []
    for rows in np.array_split(np.arange(_INTERPOLATED), 1 + len(rule) // 256):  # bounds the memory
        table = np.broadcast_to(values, (len(rows), len(rule)))
        for basis in bases:
            table = np.einsum("sn,snr->sr", basis[rows], table.reshape(len(rows), rule.order, -1))
        parts.append(table[:, 0])
    return np.concatenate(parts)


def largest_order(samples: int, parameters: int) -> int:
    """Return the highest Gauss order that ``samples`` nodes allow for so many ``parameters``."""
    return max(1, math.floor(samples ** (1 / parameters) + 1e-9))  # 64 ** (1 / 3) is below 4
