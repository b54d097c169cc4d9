"""The table `[events]` of a study. The docstring of its class is the text of `docs/keys.md`."""

from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from forecasting.files import is_database
from forecasting.settings import Settings, path_as_text


class EventSettings(Settings):
    """These keys name a table of what you know about the load, such as a shutdown or a new connection.

    Attributes
    ----------
    source
        A file, a folder, a glob or a URL, or the URL of a database. The table has the header
        `series,start,end,effect,value,issued,note`, of which `start` and `effect` are required. A relative path is
        first looked for beside the study file.
    table
        The table or view to read, if `source` is a database with several.
    query
        A SQL `SELECT` statement that gives the rows, in place of `table`.
    """

    source: Annotated[str, BeforeValidator(path_as_text), Field(min_length=1)]
    table: str | None = Field(None, min_length=1)
    query: str | None = Field(None, min_length=1)

    @model_validator(mode="after")
    def _check_query_and_table(self) -> Self:
        if self.query and self.table:
            raise ValueError("give a query or a table, not both")
        if (self.query or self.table) and not is_database(self.source):
            raise ValueError(
                "a query or a table needs a database as its source, such as 'sqlite:///events.db'"
            )
        return self
