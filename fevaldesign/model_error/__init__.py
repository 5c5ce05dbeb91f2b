"""Carrying the error seen in the lab to the prediction. See docs/theory-model-error.md.

A *quantity* is an output at one scenario and sensor: the QoI, or what an experiment reads. A *model
term* is what may be wrong: a parameter, a suspect or the output itself. An *error term* is one
summand of the statistical model, such as a flaw in a model term, or the noise. An *article* is the
thing that is read: the predicted part, or a rig's coupon.

Start at `statistical_model`, which lists the error terms. They are in ``terms/``, and `prior` has
their numbers.

- From the model and the data to `observations`: `linearisation` and `responses` run the model,
  about the parameters' `reference`. `screening` leaves out gross errors. `scales`, `frame`,
  `quantities` and `predicted_qoi` make the result free of units, and `pooling` bounds its size.
  `noise_levels` and `sweep_noise` say what is known of the noise. `settings` has the effects of
  setting errors, and ``specimens/`` what the differences between specimens show.
- `inference`: `likelihood` weighs particles, `smc` samples them, and `posterior` draws errors.
  `defect_correction` corrects them by solving with the inferred flaw.
  `budget` splits the QoI's variance.
- Design: `mixture` linearises the statistical model, `planning` chooses among the `candidates`, or
  `run_planning` does under a budget, and `forecast` says what they should gain.
"""
