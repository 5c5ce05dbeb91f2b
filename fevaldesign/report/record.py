"""The provenance of a prediction: the study, data and parameters that it was computed from."""

from pathlib import Path

from fevaldesign.lab.noise.model import Noise, spell_noise
from fevaldesign.methods.predict.results import Prediction, Uncertain
from fevaldesign.report.model_error import rounded
from fevaldesign.report.page import Block, PageTable
from fevaldesign.report.random_fields import without_modes
from fevaldesign.report.terms import counted
from fevaldesign.study import labels
from fevaldesign.study.distributions import Parameter, Samples, Tolerance, centre, spread
from fevaldesign.study.sharing import shared_parameters, shared_suspects

#: By SciPy's name.
_FAMILIES = {"norm": "normal", "lognorm": "lognormal", "truncnorm": "truncated normal"}


def _stated(parameter: Parameter) -> str:
    if isinstance(parameter, float):
        return f"{parameter:.6g}"
    if isinstance(parameter, Samples):
        family = counted(len(parameter.values), "sample")
    else:
        name = getattr(getattr(parameter, "dist", None), "name", "distribution")
        family = _FAMILIES.get(name, name)
    return f"{centre(parameter):.6g}, sd {rounded(spread(parameter))}, {family}"


def _source(parameter: Parameter) -> str:
    file = Path(parameter.source).name if isinstance(parameter, Samples) else ""
    return "; ".join(filter(None, [getattr(parameter, "citation", ""), file])) or "the study"


def _scatter(result: Prediction, name: str) -> str | None:
    if (scatter := result.scatter.get(name)) is None:
        return None
    origin = "stated"
    if scatter.inferred:
        origin = "inferred, {} to {}".format(*map(rounded, scatter.interval))
    return f"{rounded(scatter.sd)}, {scatter.distribution} ({origin})"


def _after(mean: Uncertain) -> str:
    return "{} ({} to {})".format(*(rounded(value, 5) for value in (mean.median, *mean.interval)))


def parameter_blocks(result: Prediction) -> list[Block]:
    """Return a table of each parameter's prior, posterior, scatter and source."""
    rows = [
        [
            labels.label(result.study, name),
            _stated(parameter),
            _after(result.parameters[name]),
            _scatter(result, name),
            _source(parameter),
        ]
        for name, parameter in without_modes(result.study, result.study.parameters).items()
    ]
    header = ["Parameter", "As stated", "After the data", "Scatter between specimens", "Source"]
    note = (
        "The stated distribution is the uncertainty of the population's mean. A flaw may act on a "
        "parameter besides, so its value after the data is not a calibrated one."
    )
    besides = " besides its random fields" if result.random_fields else ""
    return [PageTable(header, rows), note] if rows else [f"The study has no parameters{besides}."]


def _setting_error(tolerance: Tolerance) -> str:
    if tolerance.relative:
        return f"sd {100 * spread(tolerance.error):.3g}% of the setting"
    return f"mean {_stated(tolerance.error)}"


def _mesh(result: Prediction) -> str:
    size = result.resolution
    if size is None:
        return "not known, since the model is not a UFL model"
    steps = f", {counted(size.steps, 'time step')}" if size.steps else ""
    return f"{counted(size.cells, 'cell')} in {size.dimension}D, {size.unknowns:,} unknowns{steps}"


def record_blocks(result: Prediction) -> list[Block]:
    """Return a table of the date, hashes, mesh, sensors, setting errors and rigs."""
    study = result.study
    readings = counted(sum(each.count for each in result.experiments), "reading")
    if specimens := {each.specimen for each in result.experiments} - {None}:
        readings += f" of {counted(len(specimens), 'specimen')}"
    rows = [
        ["Date", f"{result.date} (UTC)"],
        ["Study", study.origin.name],
        ["Hash of the study and its model", result.provenance.study_hash],
        ["Prediction", labels.settings(study, study.prediction) or "no controls"],
        ["Mesh", _mesh(result)],
        ["Data", readings],
        *([f"SHA-256 of {path}", digest or "a pipe"] for path, digest in result.files.items()),
        ["Hash of the readings", result.data_hash],
    ]
    for name in result.noise_sd:
        noise, bias = Noise.of(study, name).size, study.biases.get(name)
        sizes = [spell_noise(size) if size else "not stated" for size in (noise, bias)]
        rows.append([f"Sensor {labels.label(study, name)}", "noise {}, bias {}".format(*sizes)])
    for (rig, name), tolerance in study.all_tolerances.items():
        where = f" on the rig {rig}" if rig else ""
        item = f"Setting error of {labels.label(study, name)}{where}"
        rows.append([item, _setting_error(tolerance)])
    for rig in study.rigs:
        shared = ", ".join([*shared_parameters(study, rig), *shared_suspects(study, rig)])
        model = "the prediction's model" if study.stages_prediction(rig) else f"shares {shared}"
        rows.append([f"Rig {rig}", f"reads {', '.join(study.rigs[rig].observables)}; {model}"])
    return [PageTable(["Item", "On record"], rows)]
