"""The built-in studies, and turning a name or a file into a `Study`."""

import os
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import Any

from forecasting.errors import InputError, suggest
from forecasting.files import cache_folder, is_database, open_location, redact
from forecasting.study.schema import Study

Names = str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | None
StudyLike = Study | Mapping[str, Any] | str | os.PathLike[str] | None

CHOICES = ("study", "data", "column", "timezone", "stamps", "models")
"""The parameters of a flow that `load_study` takes."""

_BUILT_IN = Path(__file__).with_name("built_in")
_DATA_SUFFIXES = (".csv", ".tsv", ".xlsx", ".xls", ".parquet", ".json", ".jsonl", ".xml", ".gz", ".zip")


def built_in() -> dict[str, Path]:
    """The built-in study files, by name."""
    return {path.stem: path for path in sorted(_BUILT_IN.glob("*.toml"))}


def load_study(
    study: StudyLike = None,
    data: Names = None,
    column: Names = None,
    timezone: str | None = None,
    models: str | Sequence[str] | None = None,
    *,
    stamps: str | None = None,
    has_frame: bool = False,
) -> Study:
    """A study with the caller's choices laid over it.

    Parameters
    ----------
    study : name, path, mapping or Study, optional
        With none, default models run on `data`; with no data either, the sample runs.
    models : str or sequence of str, optional
        Exactly these, without their sweeps; ``ss-ave@*`` asks for those.
    has_frame : bool
        The caller holds the data in memory, so the study needs no source.
    """
    has_data = bool(data) or has_frame
    if study is None:
        study = {"name": "default"} if has_data else "sample"
    if isinstance(study, Mapping):
        study = Study.parse(study, "study")
    elif not isinstance(study, Study):
        study = _read(os.fspath(study), has_data)
    changes: dict[str, Any] = {
        "source": _texts(data),
        "column": _texts(column),
        "timezone": timezone,
        "stamps": stamps,
    }
    changes = {key: value for key, value in changes.items() if value}
    if has_frame or not all(map(is_database, _texts(data))):  # The study's query was for its own source.
        changes |= {"query": None, "table": None} if study.data.query or study.data.table else {}
    study = study.replace(data=study.data.replace(**changes))
    if not study.data.source and not has_frame:
        raise InputError(f"the study {study.name!r} names no data. Pass --data, or set source under [data].")
    if models is not None:
        names = [name.strip() for name in (models.split(",") if isinstance(models, str) else models)]
        if not any(names):
            raise InputError("--models is empty. Name some, such as d1,d7; `rollcast list` shows them all.")
        study = study.replace(models=tuple(name for name in names if name), sweeps=False)
    return study


def _texts(given: Names) -> tuple[str, ...]:
    several = [given] if isinstance(given, str | os.PathLike) else given or ()
    return tuple(os.fspath(one) for one in several)


def _read(name: str, has_data: bool) -> Study:
    if name in built_in():
        study = _parse(str(built_in()[name]))
        sources = () if has_data else tuple(_find_data(name, source) for source in study.data.source)
        return study.replace(data=study.data.replace(source=sources))
    study = _parse(name)
    return study if "://" in name else study.resolved(Path(name).absolute().parent)


def _parse(uri: str) -> Study:
    files, path = open_location(uri)
    where = redact(uri)
    try:
        if not files.isfile(path):
            raise InputError(
                f"{where} is neither a study file nor a built-in study. {suggest(uri, built_in())}"
            )
        if PurePosixPath(path).suffix.lower() in _DATA_SUFFIXES:
            raise InputError(f"{where} looks like data, not like a study file. Put --data before it.")
        table = tomllib.loads(files.cat_file(path).decode("utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(
            f"{where} is not a UTF-8 TOML file: {error}. Mend it there; a data file goes after --data."
        ) from None
    except OSError as error:
        raise InputError(f"{where} can't be read: {redact(str(error))}. Check its permissions.") from None
    return Study.parse({"name": PurePosixPath(path).stem} | table, where)


def _find_data(study: str, source: str) -> str:
    if (_BUILT_IN / source).exists():
        return str(_BUILT_IN / source)
    root = os.environ.get("ROLLCAST_DATA") or str(cache_folder() / "data")
    uri = f"{root.rstrip('/')}/{source}"
    files, path = open_location(uri)
    if not files.exists(path):
        raise InputError(
            f"the study {study!r} looked for its data in {redact(uri)}. Pass --data, or set ROLLCAST_DATA to the "
            f"folder that holds {source!r}. `rollcast download` fetches the IESO and AEMO files."
        )
    return uri
