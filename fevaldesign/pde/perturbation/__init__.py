"""What happens to the outputs when a suspect is not 1.

- `suspects`: what the model calls.
- `scaled`: a second tape, on which each suspect is an input, for a uniform factor.
- `sensitivity`: derivatives for a factor that varies with the state, on the model's own tape.
- `state_range` finds the ends of the knots for it, and `hats` the derivatives of the forms.
"""
