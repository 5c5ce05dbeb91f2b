"""Finite differences that choose their step for each point, and say how wrong they may be.

- `table`: all inputs at all rows, and the choice among the ways below.
- `line`: a function along one input, and the slope through three of its values.
- `search`: the first step, which serves a smooth and exact function, and the search from there.
- `noisy`: the measure of a function's noise, and the step that balances it against truncation.
- `digits`: the rounding that shows in numbers which were read from text.
- `settings`: what a user may state in place of all this.
"""

from fevaldesign.model.differences.settings import Differencing
from fevaldesign.model.differences.table import differentiate

__all__ = ["Differencing", "differentiate"]
