"""From a table to the experiments of a study.

`starts` finds each table in a file, and `layout` says which of its columns holds what. `readings`
takes the rows, in the units that `conversions` gives them. `advice` words the refusals.
"""
