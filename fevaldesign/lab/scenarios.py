"""The scenarios that the lab can stage."""

from collections.abc import Mapping

from fevaldesign.optimise.space import Point, Space
from fevaldesign.study import Study
from fevaldesign.study.axes import Axis


def lab_space(study: Study, axes: Mapping[str, Axis] | None = None) -> Space:
    """Return the lab's scenarios, in the order of the controls, with some axes replaced."""

    def slack(point: Point) -> list[float]:
        scenario = {**study.prediction, **point}
        return [room for constraint in study.constraints for room in constraint.slack(scenario)]

    lab = {**study.lab, **(axes or {})}
    return Space({name: lab[name] for name in study.controls if name in lab}, slack)
