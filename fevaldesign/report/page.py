"""A report page: sections of text, tables and figures in one self-contained HTML file."""

import base64
import io
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from typing import Any

import jinja2
import matplotlib
from cycler import cycler
from matplotlib import ticker
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from fevaldesign.errors import explain
from fevaldesign.methods.result import Result
from fevaldesign.report.layout import lay_out
from fevaldesign.report.registry import answer_of, report_for
from fevaldesign.report.terms import terms_in
from fevaldesign.study import Study, labels

#: Told apart by readers with the common kinds of colour blindness (Okabe and Ito's set).
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555"]
#: The mark of a chosen sensor.
STAR: dict[str, Any] = {
    "marker": "*",
    "ms": 14,
    "mfc": COLOURS[1],
    "mec": "w",
    "ls": "",
    "clip_on": False,
    "zorder": 10,
}
#: The page's pixels for an inch of a figure, so that the text of all figures has one size.
_SHOWN_PER_INCH = 106
_STYLE: Any = {
    "text.parse_math": False,  # users' names stay text
    "text.usetex": False,
    "text.hinting": "no_hinting",
    "axes.formatter.use_mathtext": False,
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "axes.titley": 1.0,  # or else each drawing searches for the title's place
    "figure.autolayout": False,  # `lay_out` does that
    "figure.constrained_layout.use": False,
    "font.size": 9,
    "legend.frameon": False,
}


@dataclass(frozen=True)
class Picture:
    png: bytes
    caption: str
    width: int  #: on the page, in CSS pixels

    @property
    def source(self) -> str:
        return "data:image/png;base64," + base64.b64encode(self.png).decode()


@dataclass(frozen=True)
class PageTable:
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]

    @property
    def filled(self) -> list[int]:
        """The columns in which some row has an entry."""
        columns = enumerate(zip(*self.rows, strict=True))
        return [number for number, cells in columns if not all(map(_is_blank, cells))]


def _is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str | Mapping) and not cell)


Block = str | PageTable | Picture


@dataclass(frozen=True)
class Section:
    """A heading, then paragraphs, tables and pictures in order. All text is escaped."""

    title: str
    blocks: Sequence[Block]

    def words(self) -> Iterator[str]:
        """Yield its prose: headings, paragraphs and captions."""
        yield self.title
        for block in self.blocks:
            if isinstance(block, PageTable):
                yield from (block.header[column] for column in block.filled)
            else:
                yield block.caption if isinstance(block, Picture) else block


def new_figure(width: float = 9.0, height: float = 3.2) -> Figure:
    """Return an empty figure, ``width`` by ``height`` inches. Call and draw inside `drawing`."""
    return Figure(figsize=(width, height), dpi=130)


def _spell_out_ticks(axis: Any) -> None:
    """Label a narrow range far from zero in full, without Matplotlib's offset notation."""
    lower, upper = sorted(axis.get_view_interval())
    formatter = axis.get_major_formatter()
    if isinstance(formatter, ticker.ScalarFormatter) and abs(lower) > 500 * (upper - lower):
        formatter.set_useOffset(False)
        formatter.set_powerlimits((-5, 15))  # no exponent between these powers of ten
        if axis.axis_name == "x":  # such labels are long
            axis.set_major_locator(ticker.MaxNLocator(nbins=3, steps=[1, 2, 5, 10]))


def picture(figure: Figure, caption: str) -> Picture:
    """Lay out ``figure`` and render it as a PNG image, with its ``caption``."""
    for axes in figure.axes:
        _spell_out_ticks(axes.xaxis)
        _spell_out_ticks(axes.yaxis)
    canvas = FigureCanvasAgg(figure)
    lay_out(figure)
    buffer = io.BytesIO()
    quick = {"compress_level": 3}
    canvas.print_png(buffer, metadata={"Software": None}, pil_kwargs=quick)
    return Picture(buffer.getvalue(), caption, round(_SHOWN_PER_INCH * figure.get_figwidth()))


def logarithmic(axis: Any) -> None:
    """Give an x or y axis a logarithmic scale, with labels that need no math text."""
    getattr(axis.axes, f"set_{axis.axis_name}scale")("log")
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(ticker.NullFormatter())


def drawing() -> AbstractContextManager[None]:
    """Return a context in which Matplotlib has the reports' style."""
    return matplotlib.rc_context(_STYLE)


def _cell(study: Study, value: Any) -> str:
    if isinstance(value, Mapping):
        if all(isinstance(entry, float) for entry in value.values()):
            return labels.settings(study, value) or "-"
        return ", ".join(f"{name} = {_cell(study, entry)}" for name, entry in value.items())
    if isinstance(value, float):
        return f"{value:.5g}"
    return "-" if value is None else str(value)


def fill(template: str, result: Result, **values: Any) -> str:
    """Fill in the file ``template`` with ``result`` and ``values``. All text is escaped."""
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("fevaldesign.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    templates.filters["cell"] = partial(_cell, result.study)
    templates.tests["picture"] = lambda block: isinstance(block, Picture)
    templates.tests["table"] = lambda block: isinstance(block, PageTable)
    return templates.get_template(template).render(result=result, **values)


def render(result: Result, template: str = "page.html") -> str:
    """Return the report of ``result`` in ``template``: its answer, warnings and sections."""
    report = report_for(result)
    answer, sections = answer_of(result), []
    try:
        with drawing():
            sections = [section for section in report.sections(result) if section.blocks]
    except Exception as error:  # the answer is worth more than its pictures
        answer.append(f"The figures and tables could not be drawn: {explain(error)}")
    terms = terms_in([*answer, *(w for each in sections for w in each.words())])
    return fill(template, result, title=report.TITLE, answer=answer, sections=sections, terms=terms)
