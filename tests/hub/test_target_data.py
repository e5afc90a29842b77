"""The files of outcomes: where they lie, and the forms in which they are saved."""

import io

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from quantile_ensemble import hub
from quantile_ensemble.hub.__main__ import main
from tests.hub.simulation import (
    WEEKS,
    job,
    last,
    model_task,
    simulate,
    write_hub,
    written,
)

FORECASTS, OBSERVED = simulate({"a": 0, "b": 0, "c": 1, "d": 2}, 4, mean=1000.0)
FORECASTS, OBSERVED = FORECASTS.assign(target="flu cases"), OBSERVED.round(2)
EXPECTED = hub.ensemble(FORECASTS, OBSERVED, round=WEEKS[2])
TASKS = [model_task(name, type="double") for name in ("flu cases", "rsv cases")]
EUROPEAN = OBSERVED.set_axis(["location", "truth_date", "value"], axis=1)
WHOLE = OBSERVED.round().astype({"observation": int})
CSV = OBSERVED.to_csv(index=False)
SEMICOLONS = OBSERVED.to_csv(index=False, sep=";", decimal=",")
HEADER, ROWS = CSV.split("\n", 1)


@pytest.fixture
def root(tmp_path):
    write_hub(tmp_path, FORECASTS, TASKS)
    return tmp_path


def score(root, content):
    path = root / "outcomes.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return main(["score", str(root), "--csv", "--observed", str(path)])


def with_numbers(table, spell, **options):
    table = table.assign(observation=table["observation"].map(spell))
    return table.to_csv(index=False, **options)


def assert_scores(capsys, observed):
    printed, warnings = capsys.readouterr()
    assert warnings == ""
    expected = hub.score(FORECASTS, observed)
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(printed)), expected)


SAVED_AS = {
    "semicolons": SEMICOLONS,
    "a separator line": "sep=;\n" + SEMICOLONS.replace("\n", "\r\n"),
    "thousands": with_numbers(
        OBSERVED, lambda x: f"{x:_.2f}".replace(".", ",").replace("_", "."), sep=";"
    ),
    "unicode text": CSV.replace(",", "\t").encode("utf-16"),
    "windows": ("Fälle, wöchentlich\r\r" + CSV.replace("\n", "\r")).encode("cp1252"),
    "header": '\ufeff"Location", Target End Date ,OBSERVATION\n' + ROWS,
    "spaces": CSV.replace(",", " , ") + "  \n",
    "blank lines": "Cases,,\n,,\n" + CSV.replace("\nUS", "\n\n,,\nUS"),
    "margin": "".join(f",{line},\n" for line in CSV.splitlines()),
    "total": CSV + "Total,,33012.5\n\nSource:,the registry\n",
    "subtotals": CSV.replace("\nUS", "\n,Summe,9\nUS") + ",,33012.5\n",
    "two pages": CSV + CSV,
    "day first": OBSERVED.to_csv(date_format="%d.%m.%Y"),
    "month first": OBSERVED.to_csv(date_format="%m/%d/%y"),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_table_is_read_as_a_spreadsheet_saves_it(root, capsys, form):
    assert score(root, SAVED_AS[form]) == 0
    assert_scores(capsys, OBSERVED)


@pytest.mark.parametrize(("separator", "mark"), [(",", "."), (";", ",")])
def test_three_decimals_go_by_the_separator(root, capsys, separator, mark):
    observed = WHOLE.assign(observation=WHOLE["observation"] % 900 + 1.125)
    assert score(root, observed.to_csv(sep=separator, decimal=mark)) == 0
    assert_scores(capsys, observed)


def test_many_groups_of_three_beside_small_numbers_are_thousands(root, capsys):
    observed = WHOLE.assign(observation=WHOLE["observation"] + 30)
    assert score(root, with_numbers(observed, "{:,}".format)) == 0
    assert_scores(capsys, observed)


BAD = {
    "thousands separator": with_numbers(WHOLE, lambda x: f"1.{x % 900 + 100}", sep=";"),
    "is ambiguous": with_numbers(WHOLE, lambda x: f"1,{x % 900 + 100}", sep="\t"),
    "day and month": f"{HEADER}\n01,04/01/2025,7\n01,11/01/2025,8",
    "line 2 has more cells": CSV.replace(".", ","),
    "line 3 has more cells": f"{HEADER}\n01,2025-01-04,7\n06,2025-01-04,1,234,567",
    "quote in it is never closed": f'{HEADER}\n"01,2025-01-04,7',
    "give it the column 'location'": CSV.replace("location", "state"),
    "the forecasts have target_end_date=2025-01-04": CSV.replace("\n0", "\nx").replace(
        "US", "x"
    ),
    "'about 7' in line 4": f"Cases\n{HEADER}\n\n01,2025-01-04,about 7\n{ROWS}",
    "line 3 has no target_end_date": f"{HEADER}\n01,2025-01-04,7\n06,,8\n{ROWS}",
    "Several columns": "date,Value,VALUE\n2025-01-04,7,8",
    "no header": CSV.replace("observation", "cases"),
    "workbook": b"PK\x03\x04",
    "No outcomes can be read": HEADER,
}


@pytest.mark.parametrize("cause", BAD)
def test_an_unclear_file_names_the_cause(root, capsys, cause):
    assert score(root, BAD[cause]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


def test_a_blank_label_is_named_but_not_a_peak_without_a_date(root, capsys):
    rows = OBSERVED.assign(target="flu cases").to_csv(index=False)
    assert score(root, rows + "01,,1900,peak\n") == 0
    assert_scores(capsys, OBSERVED)
    assert score(root, rows + ",2025-01-04,7,flu cases\n") == 0
    assert "line 35, have no location" in capsys.readouterr().err


def test_a_european_hub_has_a_file_for_each_target_and_source(root, capsys):
    write_hub(root, pd.concat([FORECASTS.assign(target="rsv cases"), FORECASTS]), TASKS)
    for source, rows in EUROPEAN.groupby(EUROPEAN["location"] == "US"):
        (folder := root / f"target-data/{source}/snapshots").mkdir(parents=True)
        rows.to_csv(folder.parent / "latest-flu_cases.csv")
        rows.assign(value=990).to_csv(folder.parent / "latest-rsv_cases.csv")
        rows.assign(value=0).to_csv(folder / "2025-01-03-flu_cases.csv")
    assert main(job(root)) == 0
    assert capsys.readouterr().err == ""
    table = written(root).query("target == 'flu cases'")
    assert_allclose(table["value"], EXPECTED["value"])


def test_sources_that_disagree_are_named(root, capsys):
    for source, value in {"one": 990, "two": 995}.items():
        (folder := root / "target-data" / source).mkdir()
        EUROPEAN.assign(value=value).to_csv(folder / "latest-flu_cases.csv")
    assert main(job(root)) == 1
    error = capsys.readouterr().err.replace("\\", "/")
    assert "one/latest-flu_cases.csv" in error
    assert "00:00" not in error


@pytest.mark.parametrize(("name", "is_named"), [("places", False), ("flu_cases", True)])
def test_a_table_of_something_else_is_passed_over(root, capsys, name, is_named):
    EUROPEAN.assign(target="flu cases").to_csv(root / "target-data/latest.csv")
    (root / f"target-data/{name}.csv").write_text("location,population\n01,5000")
    assert main(job(root)) == 0
    assert (f"{name}.csv is not used" in capsys.readouterr().err) == is_named
    assert_allclose(written(root)["value"], EXPECTED["value"])


def test_a_file_of_like_size_yields_to_the_one_named_after_the_target(root):
    EUROPEAN.to_csv(root / "target-data/latest-flu_cases.csv")
    EUROPEAN.assign(value=990).to_csv(root / "target-data/latest-other_cases.csv")
    assert main(job(root)) == 0
    assert_allclose(written(root)["value"], EXPECTED["value"])


def test_the_file_of_a_target_that_nobody_forecasts_is_not_used(root, capsys):
    EUROPEAN.to_csv(root / "target-data/latest-rsv_cases.csv")
    assert main(job(root)) == 1
    assert "No outcomes can be read" in capsys.readouterr().err


@pytest.mark.parametrize("write", ["to_csv", "to_parquet"])
def test_markers_among_partitions_are_passed_over(root, capsys, write):
    folder = root / "target-data/time-series"
    for day, rows in OBSERVED.groupby("target_end_date"):
        part = folder / f"target=flu%20cases/target_end_date={day.date()}"
        part.mkdir(parents=True)
        getattr(rows.drop(columns="target_end_date"), write)(part / f"0.{write[3:]}")
    (folder / "_temporary").mkdir()
    for name in ("_SUCCESS", "_common_metadata", "._SUCCESS.crc", "_temporary/0.csv"):
        (folder / name).touch()
    assert main(job(root)) == 0
    assert capsys.readouterr().err == ""
    assert_allclose(written(root)["value"], EXPECTED["value"])


@pytest.mark.parametrize(
    "content",
    [None, HEADER, CSV.replace("observation", "n"), f"{HEADER}\n01,2020-01-04,7"],
)
def test_only_the_first_round_or_the_median_may_lack_outcomes(root, capsys, content):
    if content:
        (root / "target-data/cases.csv").write_text(content)
    assert main(job(root, "--round", "2025-01-25")) == 1
    assert "--median" in capsys.readouterr().err
    assert not (root / "model-output/my-mix").exists()
    assert main(job(root, "--round", "2025-01-25", "--median")) == 0
    assert capsys.readouterr().err == ""
    median = last(FORECASTS).groupby(["horizon", "location", "output_type_id"])
    assert_allclose(written(root)["value"], median["value"].median())
    assert main(job(root, "--round", "2025-01-04")) == 0
