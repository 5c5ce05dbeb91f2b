from hypothesis import given
from hypothesis import strategies as st

from fevaldesign.columns import as_columns, label_rows

ENTRIES = st.sampled_from([0.0, -0.0, 1.0, -2.5])


@given(st.lists(st.tuples(ENTRIES, ENTRIES), min_size=1))
def test_rows_are_numbered_as_they_first_occur(rows):
    distinct = list(dict.fromkeys(rows))
    table = as_columns([{"a": a, "b": b} for a, b in rows])
    assert label_rows(table, len(rows)).tolist() == [distinct.index(row) for row in rows]
