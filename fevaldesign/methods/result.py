"""What the results of all methods share."""

import functools
import platform
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any, ClassVar

from fevaldesign.columns import Array
from fevaldesign.lab.data import Experiment, PlannedExperiment
from fevaldesign.methods.field_maps import FieldMaps, ParameterPosterior
from fevaldesign.methods.peaks import peaks_of
from fevaldesign.model.base import Field
from fevaldesign.model.peaks import Peak
from fevaldesign.model.random_fields import Expansion
from fevaldesign.model.run import current_run
from fevaldesign.records import Record, for_figures, plain
from fevaldesign.runtime import display
from fevaldesign.study.random_fields import truncation_warnings
from fevaldesign.study.study import Study, fingerprint
from fevaldesign.study.unused import unused_parts

FORMAT = 1


@dataclass(frozen=True, kw_only=True, eq=False)
class Provenance(Record):
    versions: Mapping[str, str]
    seed: int
    ranks: int
    ranks_per_model: int
    study_hash: str


@functools.cache
def _libraries() -> dict[str, str]:
    names = ["fevaldesign", "numpy", "scipy", "PyNomadBBO", "emcee"]
    return {"python": platform.python_version()} | {n: metadata.version(n) for n in names}


def provenance(study: Study, ranks: int, study_hash: str | None = None) -> Provenance:
    """Record what a result on so many ``ranks`` was made with. Collective on the model's ranks."""
    loaded = [name for name in ["mpi4py", "dolfinx", "ufl", "petsc4py"] if name in sys.modules]
    return Provenance(
        versions=_libraries() | {name: sys.modules[name].__version__ for name in loaded},
        seed=study.seed,
        ranks=ranks,
        ranks_per_model=max(getattr(model.comm, "size", 1) for model in study.models),
        study_hash=study_hash or fingerprint(study),
    )


@dataclass(frozen=True, kw_only=True, eq=False)
class Result(Record):
    """What a method returns. Its attributes are the fields of its JSON file."""

    #: The name of that file, without ".json".
    file_stem: ClassVar[str]

    provenance: Provenance
    #: False if a signal or the time limit stopped the method, and this is its best so far.
    finished: bool = True
    #: Reasons, in words, to treat the result with care.
    warnings: tuple[str, ...] = ()
    #: By output and input, the typical relative error of each derivative that is not exact.
    derivative_errors: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    #: By name, how many modes each random field has, and the share of its variance that they keep.
    random_fields: Mapping[str, Expansion] = field(default_factory=dict)
    #: By output, where each maximum occurs: at the prediction, with the parameters at their means.
    peaks: Mapping[str, Sequence[Peak]] = field(default_factory=dict)
    study: Study = for_figures()
    #: By name, maps of the random fields of the prediction's model. Saving fills this in.
    shown_maps: Mapping[str, FieldMaps] = for_figures()
    #: The model's fields at each of `shown_scenarios`. Saving fills this in.
    shown_fields: Mapping[str, Sequence[Field]] = for_figures()
    #: Where the planned sensors lie in those fields, by the same names. Saving fills this in too.
    shown_sensors: Mapping[str, Sequence[Array]] = for_figures()

    def __post_init__(self) -> None:
        notes, run = list(self.study.origin.warnings), current_run()
        for model in self.study.models:
            notes += [*model.doubts().values(), *model.cautions()]
        notes += unused_parts(self.study, getattr(self, "file_stem", ""))
        notes += truncation_warnings(self.study)
        object.__setattr__(self, "random_fields", self.study.random_fields)
        if run is not None:
            object.__setattr__(self, "peaks", peaks_of(self.study) if self.finished else {})
            ties = [peak.tie_warning(name) for name, each in self.peaks.items() for peak in each]
            notes += filter(None, ties)
            object.__setattr__(self, "derivative_errors", run.accuracy.typical_errors())
            notes += run.accuracy.warnings()
        object.__setattr__(self, "warnings", tuple(dict.fromkeys([*notes, *self.warnings])))
        super().__post_init__()

    def shown_scenarios(self) -> dict[str, Mapping[str, float]]:
        """Return the scenarios whose fields are worth showing, by a name fit for a file."""
        return {}

    def write_fields(self, point: Mapping[str, float], stem: Path) -> list[Field]:
        """Write the fields at ``point`` for ParaView, to files named ``stem``, and return them."""
        fields = self.study.model.fields(point)
        self.study.model.write_fields(point, stem)
        return fields

    def planned_experiments(self) -> list[PlannedExperiment]:
        """Return what the result asks of the lab, which the data sheet lists."""
        return []

    def mapped_experiments(self) -> Sequence[Experiment]:
        """Return the experiments whose sensitivity to a random field is shown."""
        return self.planned_experiments()

    def parameter_posterior(self) -> ParameterPosterior | None:
        """Return what is known of the parameters after the data, if the result says."""
        return None

    def to_dict(self) -> dict[str, Any]:
        """Return the contents of the JSON file."""
        return {"format": FORMAT, **plain(self)}

    def _repr_html_(self) -> str:
        """Show the answer and the figures in Jupyter. Not collective."""
        return display.presenter().as_html(self)

    def _repr_mimebundle_(self, include: Any = None, exclude: Any = None) -> dict[str, str]:
        """Give IPython the answer as plain text too, in place of a list of every field."""
        return {"text/plain": display.presenter().as_text(self)}
