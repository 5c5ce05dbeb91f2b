"""Writing the lab's files, and reading them back as plain lists."""

import io

import numpy as np
import openpyxl

from fevaldesign.lab.data_files import read_lab_data


def workbook(*untitled, **titled):
    """Return the bytes of a workbook whose sheets hold some rows."""
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    if titled:
        book.remove(book.active)
    for title, rows in [*((None, rows) for rows in untitled), *titled.items()]:
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


def read(study, folder, contents):
    """Return each observable's rows of settings, reading and any noise, and the warnings."""
    if not isinstance(contents, dict):
        (folder / "data.csv").write_bytes(
            contents.encode() if isinstance(contents, str) else contents
        )
        contents = folder / "data.csv"
    data, readings = read_lab_data(study, contents), {}
    for series in data.series:
        settings = [column[series.experiment] for column in series.setups.settings.values()]
        noise = [] if series.noise_sd is None else [series.noise_sd]
        table = np.column_stack([*settings, series.values, *noise])
        readings[series.setups.observable] = table.tolist()
    return readings, data.warnings
