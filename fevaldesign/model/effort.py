"""The one table of how much each method spends, on a cheap model and on a costly one.

A study's own keys, such as ``sampling.samples``, overrule it. The generic search in `optimise`
knows no model, and has its own budgets for a cheap and a costly objective.
"""

import sys
from typing import TypeVar

from fevaldesign.model.base import Model

T = TypeVar("T")
_UNLIMITED = sys.maxsize


class Effort:
    """One column of the table. Each row gives the value for a cheap model, then for a costly one.

    Attributes:
        cheap: Whether this is the first column. A few methods choose their algorithm by it.
    """

    def __init__(self, *, cheap: bool) -> None:
        def row(if_cheap: T, if_costly: T) -> T:
            return if_cheap if cheap else if_costly

        self.cheap = cheap

        # Influence matrices
        #: The most samples of the parameters.
        self.samples = row(4096, 64)
        #: The index of the first Gauss order to try. Two nodes and three can miss a feature alike.
        self.first_gauss_order = row(3, 0)
        #: The matrix's relative change from one order to the next: below the first no higher order
        #: is tried, and above the second Sobol samples are used instead.
        self.converged_change = row(1e-7, 1e-3)
        self.tolerable_change = row(1e-3, 2e-2)
        #: Whether every command makes a Taylor test, and not `check` alone.
        self.always_tests_gradients = row(True, False)
        #: Bisection for a jump ends at this share of an input's size or spread.
        self.narrowest_jump = row(0.0, 1e-5)

        # Candidate experiments
        #: The scenarios of a rig that are tried: for single readings, for whole runs, and the
        #: further ones for each control that can move.
        self.scenarios = row(48, 6)
        self.run_scenarios = row(24, 6)
        self.scenarios_per_control = row(0, 4)
        #: The sensors that are tried at a scenario: where each is a call of its own, and where
        #: those of a list, or of a range, share the scenario's solve.
        self.sensors = row(96, 6)
        self.listed_sensors = row(96, 1000)
        self.ranged_sensors = row(96, 288)
        #: The sensors that a given one is compared with, where each is a call of its own.
        self.reference_sensors = row(12, 4)
        #: The samples of one setting's error. Several settings get twice as many.
        self.setting_errors = row(32, 8)
        #: The experiments in one request, which holds about ten copies of its numbers. Those of a
        #: costly model stay together, since they may share solves.
        self.experiments_at_once = row(100_000, _UNLIMITED)

        # design
        #: The points of the objective's profile along one control: a curve, or its outline.
        self.profile_points = row(41, 5)
        #: The evaluations for each control that polish a rig's scenario.
        self.rig_polish = row(30, 5)

        # validate
        #: The least and the most samples. The intervals include the error that few of them leave.
        self.validation_samples = row((1024, 16_384), (128, 128))
        #: The study's own samples are all taken, up to this many times the number above.
        self.own_samples_factor = row(8, 1)
        #: The bands that are drawn for one observable, and the samples behind each.
        self.bands = row(6, 3)
        self.band_samples = row(256, 64)

        # calibrate
        #: The most turns of fitting the parameters and estimating the noise.
        self.fit_turns = row(30, 8)
        #: The most evaluations in one turn, divided by one more than the number of parameters.
        self.fit_steps = row(100, 20)
        #: SciPy's ``ftol`` and ``xtol``: rounding error, or the accuracy of a solve.
        self.fit_tolerance = row(1e-15, 1e-12)
        #: A fit ends at a Gauss-Newton step of this many standard errors, or of this share of the
        #: parameters' sizes.
        self.fit_gap = row(1e-7, 1e-3)
        self.negligible_step = row(1e-11, 1e-7)
        #: Of each kind of start, those that are tried for each parameter, and those that are kept.
        self.trial_starts = row(64, 8)
        self.kept_starts = row(4, 1)
        #: The draws that test Laplace's approximation: for each parameter, and in all.
        self.laplace_draws_each = row(256, 4)
        self.laplace_draws = row(256, 16)
        #: Other coordinates are tried if their effective sample size is below this share of them.
        self.laplace_effective_share = row(0.9, 0.5)
        #: A Markov chain's fewest walkers, its most steps, and the effective sample size at which
        #: it ends. A mean's Monte Carlo error is the sd over the root of that size.
        self.walkers = row(64, 8)
        self.chain_steps = row(20_000, 2000)
        self.effective_samples = row(5000, 400)

        # design-calibration
        #: The rule over the prior, at whose every sample each candidate is evaluated: the highest
        #: Gauss order, the most Gauss nodes, and otherwise the Sobol samples.
        self.prior_gauss_order = row(7, 3)
        self.prior_gauss_samples = row(81, 9)
        self.prior_sobol_samples = row(64, 16)
        #: The sensors at one scenario, where each is a call of its own: from ranges, which are
        #: refined later, and from a list.
        self.calibration_ranged_sensors = row(5000, 13)
        self.calibration_listed_sensors = row(5000, 100)
        #: The most turns of exchanging experiments and moving their settings.
        self.exchange_turns = row(4, 2)
        #: The evaluations of one move: a base, and more for each variable.
        self.move_evaluations = row((200, 200), (10, 8))

        # predict and design-prediction
        #: The most evaluations of all experiments in the fit of the reference parameters.
        self.reference_evaluations = row(30, 4)
        #: The knots over a suspect's states. With 13, a fourth power is interpolated to 2%.
        self.knots = row(21, 13)
        #: The trials of a flaw: the most on each side of zero, the most solves of one scenario for
        #: all terms and both sides, and the linearised effects that they span.
        self.flaw_trials = row(10, 3)
        self.flaw_solves = row(_UNLIMITED, 14)
        self.flaw_span = row((0.1, 10.0), (0.5, 4.0))
        #: The trials on each side for a design, which evaluates many more experiments.
        self.design_flaw_trials = row(10, 1)
        #: The most solves of every specimen, in the defect correction of their deviations.
        self.specimen_solves = row(12, 4)
        #: Line sampling of the QoI's tails: the lines, the nodes on each, and those of a lone line.
        self.tail_lines = row((256, 41, 161), (8, 11, 15))
        #: The scenarios on the path from the lab to the prediction.
        self.path_scenarios = row(16, 4)
        #: The scenarios that are tried as the next experiment, for each one in the data. Advice
        #: then costs about as much as the answer did.
        self.advice_scenarios_each = row(_UNLIMITED, 4)


CHEAP, COSTLY = Effort(cheap=True), Effort(cheap=False)


def effort_for(*models: Model) -> Effort:
    """Return the column for work on all of some models, which is `COSTLY` if any of them is."""
    return COSTLY if any(model.costly for model in models) else CHEAP
