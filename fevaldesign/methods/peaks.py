"""The maxima in the outputs that a study uses."""

from contextlib import suppress

from fevaldesign.errors import ComputationError
from fevaldesign.model.peaks import Peak
from fevaldesign.study.study import Study, typical_point


def peaks_of(study: Study) -> dict[str, list[Peak]]:
    """Return the maxima at a typical point, for each output that needs no sensor. Collective."""
    by_output = {}
    for rig in map(study.on_rig, dict.fromkeys([None, *study.rigs])):
        point = typical_point(rig)
        for output in dict.fromkeys(filter(None, [rig.qoi, *rig.observables])):
            if output not in by_output and point.keys() >= set(rig.model.arguments(output)):
                with suppress(ComputationError):  # no result rests on this point
                    by_output[output] = rig.model.peaks(output, point)
    return {output: peaks for output, peaks in by_output.items() if peaks}
