"""Reading the script that is building a model. Nothing in it is run again.

- `frames`: its running functions, its earlier notebook cells and its names for things.
- `origins`: what a value in it was made from.
- `syntax`: what one line does.
- `flow`: follows the script, line by line, to learn what went into each Function.
"""

from fevaldesign.pde.script.flow import History, read_history
from fevaldesign.pde.script.frames import is_shipped, name_of, named_expressions, variables

__all__ = ["History", "is_shipped", "name_of", "named_expressions", "read_history", "variables"]
