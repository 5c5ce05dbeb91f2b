"""The diagram of the three ways from a study to an answer."""

from typing import Any

from matplotlib.patches import FancyBboxPatch

from fevaldesign.report.page import COLOURS, new_figure, picture

#: The question, the command that plans, the command that reads the data, and its answer.
ROUTES = [
    (
        "How wrong is the prediction?",
        "design-prediction",
        "predict",
        "an interval for\nthe true value",
    ),
    ("Does the model pass its best test?", "design", "validate", "a verdict in\nthe lab"),
    (
        "What are the parameters?",
        "design-calibration",
        "calibrate",
        "estimates, with\ntheir errors",
    ),
]
#: The left and right edge of each column, in inches.
STUDY, PLAN, LAB, READ, ANSWER = (0.1, 1.35), (1.7, 3.45), (4.3, 5.3), (6.15, 7.15), (7.5, 8.9)
ROW, BOX = 0.85, 0.42


def _box(
    axes: Any, edges: tuple[float, float], y: float, height: float, text: str, colour: str
) -> Any:
    left, right = edges
    look = {"boxstyle": "round,pad=0,rounding_size=0.06", "fc": (colour, 0.12), "ec": colour}
    axes.add_patch(FancyBboxPatch((left, y - height / 2), right - left, height, **look))
    return axes.text((left + right) / 2, y, text, ha="center", va="center", linespacing=1.3)


def _arrow(axes: Any, start: float, end: float, y: float, label: str = "") -> None:
    axes.annotate("", (end, y), (start, y), arrowprops={"arrowstyle": "-|>", "color": "0.3"})
    axes.text((start + end) / 2, y + 0.07, label, ha="center", fontsize=8, color="0.3")


def workflow() -> bytes:
    figure = new_figure(9, 2.75)
    axes = figure.add_subplot(xlim=(0, 9), ylim=(-1.15, 1.4))
    axes.set_axis_off()
    tall = 2 * ROW + BOX
    study = "Your study:\n\nthe model,\nwhat to predict,\nand what the\nlab can do"
    _box(axes, STUDY, 0, tall, study, COLOURS[6])
    _box(axes, LAB, 0, tall, "Your lab\nruns the\nexperiments", COLOURS[1])
    for y, (decision, plan, read, answer) in zip([ROW, 0, -ROW], ROUTES, strict=True):
        axes.text(PLAN[0], y + BOX / 2 + 0.07, decision, fontweight="bold", fontsize=8.5)
        for edges, command in [(PLAN, plan), (READ, read)]:
            _box(axes, edges, y, BOX, command, COLOURS[0]).set_family("monospace")
        _box(axes, ANSWER, y, BOX, answer, COLOURS[2])
        _arrow(axes, STUDY[1], PLAN[0], y)
        _arrow(axes, PLAN[1], LAB[0], y, "data sheet")
        _arrow(axes, LAB[1], READ[0], y, "readings")
        _arrow(axes, READ[1], ANSWER[0], y)
    return picture(figure, "").png
