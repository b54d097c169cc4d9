"""Build the statements that read a user's table or query, with SQLAlchemy's constructs for any dialect."""

import re
from dataclasses import dataclass
from datetime import date
from typing import Any

import sqlalchemy as sa

from forecasting.database.connection import TableName

_REFUSED_IN_SQL_SERVER_SUBQUERY = re.compile(
    r"\bwith\s+\S+\s*(\([^)]*\))?\s*as\s*\(|\border\s+by\b", re.IGNORECASE
)
"""A common table expression, or an ordering."""


@dataclass(frozen=True)
class Statements:
    """The statements that read `source`, which is a table's name or the text of a query, in one `dialect`."""

    source: TableName | str
    dialect: sa.Dialect

    @property
    def can_filter(self) -> bool:
        """False for a query that the database would refuse as a subquery. That can only be run as it is."""
        is_sql_server_query = isinstance(self.source, str) and self.dialect.name == "mssql"
        return not (is_sql_server_query and _REFUSED_IN_SQL_SERVER_SUBQUERY.search(str(self.source)))

    def select_all(self) -> sa.ClauseElement:
        """Return the statement for all rows."""
        return self._select(sa.text("*")) if self.can_filter else self._query()

    def select_first(self, row_count: int) -> sa.ClauseElement:
        """Return the statement for so many rows."""
        return self._select(sa.text("*")).limit(row_count)

    def select_since(self, time_column: str, first_day: date | str) -> sa.ClauseElement:
        """Return the statement for the rows from `first_day` on, which is text if the column holds text."""
        return self._select(sa.text("*")).where(sa.column(self._name(time_column)) >= sa.literal(first_day))

    def select_newest(self, time_column: str) -> sa.ClauseElement:
        """Return the statement for the newest time."""
        return self._select(sa.func.max(sa.column(self._name(time_column))))

    def _select(self, columns: Any) -> sa.Select[Any]:
        if isinstance(self.source, str):  # Only a SELECT is valid as a subquery.
            return sa.select(columns).select_from(self._query().columns().subquery("asked"))
        *schema, table = map(self._name, self.source)
        return sa.select(columns).select_from(sa.table(table, schema=schema[0] if schema else None))

    def _query(self) -> sa.TextClause:
        # The line break ends any comment on the query's last line. An escaped colon starts no parameter.
        text = str(self.source).strip().rstrip("; ")
        return sa.text(text.replace(":", "\\:") + "\n")

    def _name(self, name: str) -> sa.sql.quoted_name:
        """Quote a name, unless SQLAlchemy has lower-cased it. Oracle and Snowflake keep such names in upper case."""
        return sa.sql.quoted_name(name, quote=None if self.dialect.requires_name_normalize else True)
