"""Label a flow run and its artifact in Prefect's UI with the *study*, which is the user's settings file."""

import hashlib
import re
from contextlib import suppress

import httpx
from prefect import get_client
from prefect.artifacts import create_markdown_artifact
from prefect.runtime import flow_run

from forecasting.store.folder import Folder
from forecasting.wording import make_printable


def name_flow_run(study_name: str, *details: object) -> None:
    """Name the current flow run after its study, and after those `details`, such as an origin, that are not empty."""
    name = make_printable(" ".join([study_name, *(str(detail) for detail in details if detail)]))
    # A run that keeps its random name is better than one that fails.
    with suppress(httpx.HTTPError), get_client(sync_client=True) as client:
        client.update_flow_run(flow_run.id, name=name)


def attach_summary(study_name: str, kind: str, markdown: str, folder: Folder) -> None:
    """Attach `markdown` to the current flow run, as the newest version of the artifact ``STUDY-KIND``."""
    create_markdown_artifact(markdown, key=f"{_to_key(study_name)}-{kind}", description=str(folder))


def _to_key(study_name: str) -> str:
    """Return a name in the lower-case letters, digits and dashes that Prefect allows. A changed one gets a hash."""
    key = re.sub("[^a-z0-9]+", "-", study_name.lower()).strip("-")
    if key == study_name:
        return key
    return f"{key or 'study'}-{hashlib.sha256(study_name.encode(errors='replace')).hexdigest()[:6]}"
