"""The time zones that a study gives to single series."""

import csv
import io

from forecasting.errors import InputError
from forecasting.reading.sources.files import beside, read_files
from forecasting.reading.spec import DataSpec
from forecasting.reading.tables import vocabulary
from forecasting.reading.tables.decode import decode
from forecasting.series.zones import check_zone


def given_zones(spec: DataSpec) -> dict[str, str]:
    """By series. A file of them has the names in its first column."""
    if not isinstance(spec.timezones, str):
        return spec.timezones
    zones = {}
    for file in read_files([beside(spec.timezones, spec.source)], None, []):
        text = decode(file.content, file.name, spec.encoding)[0]
        rows = csv.reader(io.StringIO(text), delimiter=max(",;\t", key=text.partition("\n")[0].count))
        column = next(
            (at for at, title in enumerate(next(rows, [])) if at and title in vocabulary.ZONE), None
        )
        if column is None:
            raise InputError(f"{file.name}, line 1: give it a header such as series,timezone.")
        for row in (row for row in rows if row[column:] and row[column].strip()):
            try:
                zones[row[0].strip()] = check_zone(row[column].strip())
            except ValueError as error:
                raise InputError(f"{file.name}, line {rows.line_num}: {error}") from None
    return zones
