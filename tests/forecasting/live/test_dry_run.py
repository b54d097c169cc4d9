"""`rollcast forecast --dry-run` shows a forecast, and changes nothing."""

import pytest

from forecasting.engine import fit
from forecasting.live.dry_run import open_scratch_folder
from forecasting.store.folder import Folder
from tests.support.nights import DAY, TODAY, make_export, read_files


@pytest.mark.parametrize(
    ("export", "flags", "phrases"),
    [
        (make_export("ab"), [], ["values of d7 are unchanged", "would make no revision"]),
        (
            make_export("ab").eval("load = 2 * load"),
            [],
            ["d7 differs in 2 series, its total changes by +100.0%", "unless you add --reissue"],
        ),
        (
            make_export("abc"),
            ["--models", "d1"],
            ["adds these series: 'c'", "adds these models: 'd1'", "revision 2"],
        ),
        (
            make_export("a", TODAY + DAY),
            [],
            ["drops these series: 'b'", "It covers", "would then fail: 1 of 2"],
        ),
    ],
)
def test_it_says_how_the_forecast_differs_and_touches_no_file_or_table(
    site_with_database, export, flags, phrases
):
    site = site_with_database
    site.forecast(make_export("ab"))
    export.to_csv(site.root / "load.csv", index=False)
    before = read_files(site.root)
    code, said = site.forecast(None, "--dry-run", *flags)
    assert (code, read_files(site.root)) == (0, before)
    assert [
        phrase for phrase in [*phrases, "study: forecast of", "nothing was published"] if phrase not in said
    ] == []


def test_it_makes_no_folder(site):
    code, said = site.forecast(make_export("a"), "--dry-run")
    assert (code, site.out.exists()) == (0, False)
    assert "to compare with" in said


def test_it_reuses_the_stored_fits(site, monkeypatch):
    site.forecast(make_export("a"))
    computed = []
    fit_chunks = fit.fit_chunks

    def recording(chunks, *arguments):
        computed.extend(chunks)
        return fit_chunks(chunks, *arguments)

    monkeypatch.setattr("forecasting.engine.stages.fit_chunks", recording)
    assert (site.forecast(None, "--dry-run")[0], computed) == (0, [])
    site.forecast(None, "--dry-run", "--models", "d1")
    assert computed


def test_remote_workers_get_a_scratch_folder_within_the_nightly_one(tmp_path):
    with open_scratch_folder(Folder(tmp_path), has_remote_workers=True) as scratch_folder:
        scratch_folder.write("work/chunk", b"")
        assert read_files(tmp_path)
    assert not list(tmp_path.iterdir())


def test_it_shows_one_origin_only(site):
    code, said = site.forecast(make_export("a"), "--dry-run", "--since", "2021-01-01")
    assert code == 2 and "--origin" in said
