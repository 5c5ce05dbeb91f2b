"""From a table to the experiments of a study.

`starts` finds each table in a file, and `layout` says which of its columns holds what. `readings`
takes the rows, in the units that `conversions` gives them. `rigs` finds the rig of a table,
and `advice` words the refusals. Throughout, ``source`` names a table in messages, ``wanted`` is the
`WantedColumns`, and ``layout`` is the `ColumnMap`.
"""
