"""Reading the script that is building a model. Nothing in it is run again.

- `frames`: its running functions, its earlier notebook cells and its names for things.
- `taint`: a scan of its text for the places where an input's value is frozen.
"""

from fevaldesign.pde.script.frames import is_shipped, name_of, named_expressions, variables
from fevaldesign.pde.script.taint import Scan

__all__ = ["Scan", "is_shipped", "name_of", "named_expressions", "variables"]
