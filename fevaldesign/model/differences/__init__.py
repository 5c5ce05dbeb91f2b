"""Finite differences with an adaptive step at each point, and an estimate of their error.

- `table`: all inputs at all rows, and the choice among the methods below.
- `line`: a function along one input, and its three-point stencil.
- `search`: the first step, which serves a smooth and exact function, and the search from there.
- `noisy`: the estimate of a function's noise, and the step that balances it against truncation.
- `digits`: the rounding of numbers that were read from text.
- `settings`: the precision and the steps that a user may state instead.
"""

from fevaldesign.model.differences.settings import Differencing
from fevaldesign.model.differences.table import differentiate

__all__ = ["Differencing", "differentiate"]
