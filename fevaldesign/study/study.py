"""The study itself."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from pydantic import ValidationError

from fevaldesign.errors import InputError
from fevaldesign.runtime.hashing import digest_object
from fevaldesign.study import names, tables
from fevaldesign.study.axes import Axis
from fevaldesign.study.constraints import Constraint
from fevaldesign.study.data_format import Between
from fevaldesign.study.distributions import Samples, Tolerance, centres, summarise
from fevaldesign.study.keys import StudyKeys
from fevaldesign.study.messages import describe_errors
from fevaldesign.study.random_fields import field_keys
from fevaldesign.study.sharing import check_rigs
from fevaldesign.study.values import Relative


class Study(StudyKeys):
    """A model, a prediction and a lab. The keywords are the keys of a study file.

    A parameter may also be a SciPy distribution or a NumPy array of samples. The rows of such
    arrays go together, as joint samples.

    >>> from fevaldesign import FunctionModel
    >>> model = FunctionModel({"area": lambda width, height: width * height})
    >>> study = Study(model=model, qoi="area", prediction={"width": 3}, parameters={"height": 2})
    >>> study.inputs
    ('width', 'height')
    """

    def __init__(self, **keys: Any) -> None:
        given = keys.get("observables")
        entries = given.items() if isinstance(given, Mapping) else ()
        named: dict[str, Any] = {
            name: table
            for name, table in entries
            if isinstance(table, Mapping) and "bias_sd" in table
        }
        if named:
            # The key means a sensor parameter if the model has one of that name.
            self._read(keys | {"observables": {}})
            for name in named.keys() & set(self.model.outputs):
                if "bias_sd" in set(self.model.arguments(name)) - set(self.inputs):
                    with suppress(ValidationError):  # it is reported below
                        named[name] = tables.ObservableTakingBiasSd(**named[name])
            keys["observables"] = {**keys["observables"], **named}
        self._read(keys)
        for rig in map(self.on_rig, self.rigs):
            rig.model.learn_outputs(typical_point(rig))
        names.check(self)
        check_rigs(self)

    def _read(self, keys: dict[str, Any]) -> None:
        try:
            super().__init__(**keys)
        except ValidationError as error:
            source = getattr(keys.get("origin"), "name", tables.Origin().name)
            raise InputError(describe_errors(Study, error, source)) from None
        if self.random_fields:
            super().__init__(**keys | field_keys(self))
        self.model.learn_outputs(typical_point(self))

    def replace(self, **keys: Any) -> "Study":
        """Return a study with some keys replaced, each one whole."""
        return Study(**{**dict(self), **keys})


def typical_point(study: Study) -> dict[str, float]:
    """Return the prediction, or else the middle of the lab, with the parameters at their means."""
    middle = {name: axis.nearest((axis.lower + axis.upper) / 2) for name, axis in study.lab.items()}
    return {**middle, **study.prediction, **centres(study.parameters)}


def _as_plain_data(entry: Any) -> Any:
    """Return a study's entry as plain data. Defaults are left out, so new keys change nothing."""
    match entry:
        case tables.StudyTable():
            fields = type(entry).model_fields
            defaults = {k: f.get_default(call_default_factory=True) for k, f in fields.items()}
            keys = sorted(dict(entry).keys() - {"model", "origin", "parameters"})
            return {k: _as_plain_data(v) for k in keys if (v := dict(entry)[k]) != defaults.get(k)}
        case dict():
            return {key: _as_plain_data(value) for key, value in entry.items()}
        case tuple():
            return [_as_plain_data(value) for value in entry]
        case Axis():
            return {"values": entry.values} if entry.values else [entry.lower, entry.upper]
        case Relative():
            return ["relative", entry.fraction]
        case Between():
            return {"lower": entry.lower, "upper": entry.upper}
        case Constraint():
            return entry.text
        case Tolerance():
            return [summarise(entry.error), entry.relative]
    return entry


def keys_digest(study: Study) -> str:
    """Return a digest of a study's keys. Checkpoints are found by it, so it must not change."""
    sources = [p.source for p in study.parameters.values() if isinstance(p, Samples)]
    parameters = {name: summarise(entry) for name, entry in study.parameters.items()}
    parts = [_as_plain_data(study), parameters, [sources.index(source) for source in sources]]
    scatter = {
        name: [_as_plain_data(each.size), each.lognormal, each.prior and summarise(each.prior)]
        for name, each in study.scatter.items()
    }
    return digest_object([*parts, scatter] if scatter else parts)


def fingerprint(study: Study) -> str:
    """Return a digest of all that a result depends on. Collective on the model's ranks."""
    models = [study.model, *study.rig_models.values()]
    fingerprints = [model.fingerprint() for model in models]
    return digest_object([keys_digest(study), study.origin.digest, *fingerprints])
