"""What happens to the outputs when a suspect is not 1.

- `suspects`: what the model calls.
- `scaled`: a further tape, on which each suspect is one of the `factors`: uniform, or a table.
- `sensitivity`: derivatives for a factor that varies with the state, on the model's own tape.
- `state_range` finds the ends of the knots for it, and `hats` the derivatives of the forms.
"""
