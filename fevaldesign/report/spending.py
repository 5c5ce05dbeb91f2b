"""What the reports say of runs and their cost."""

from collections.abc import Sequence

from fevaldesign.lab.spending import PlannedRun, Spending
from fevaldesign.report.page import PageTable
from fevaldesign.report.terms import counted
from fevaldesign.study import Study, labels
from fevaldesign.study.rigs import rig_title


def money(amount: float) -> str:
    """Spell ``amount`` with separators of thousands, and no currency."""
    return f"{amount:,.10g}"


def _readings(study: Study, run: PlannedRun) -> str:
    """Name what one run reads. Many sensors are counted, and left to the data sheet."""
    named = []
    for observable in dict.fromkeys(each.observable for each in run.readings):
        first, *others = (each.at for each in run.readings if each.observable == observable)
        at = f"{1 + len(others)} sensors" if others else labels.settings(study, first)
        named.append(f"{observable} at {at}" if at else observable)
    return " and ".join(named)


def run_in_words(study: Study, run: PlannedRun) -> str:
    """Return words that follow "run"."""
    at = f" at {labels.settings(study.on_rig(run.rig), run.scenario)}" if run.scenario else ""
    return (
        f"the {rig_title(run.rig)}{at}, {counted(run.count, 'time')}, and read "
        f"{_readings(study, run)} (cost {money(run.cost)})"
    )


def runs_table(study: Study, runs: Sequence[PlannedRun]) -> PageTable:
    """List ``runs``, with what each reads and costs."""
    rows = [
        [rig_title(run.rig), run.scenario, run.count, _readings(study, run), money(run.cost)]
        for run in runs
    ]
    return PageTable(["Rig", "Scenario", "Runs", "Each run reads", "Cost"], rows)


def spending_cells(spending: Spending) -> list[str]:
    """Return the cost and the runs of ``spending``, for a row of a table."""
    runs = ", ".join(f"{count:,} on the {rig}" for rig, count in spending.runs.items())
    return [money(spending.cost), runs]
