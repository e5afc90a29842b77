"""A hub as a folder, and the commands on it."""

import io
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pyarrow import parquet

from quantile_ensemble import hub
from quantile_ensemble.hub.__main__ import main
from tests.hub.simulation import (
    TASK,
    WEEKS,
    job,
    last,
    model_task,
    simulate,
    write_hub,
    written,
)

FORECASTS, OBSERVED = simulate({"a": 0, "b": 0, "c": 1, "d": 2, "official": 0}, 3)
FORECASTS = FORECASTS.assign(target="cases")
MEMBERS = FORECASTS.query("model_id != 'official'")
EXPECTED = last(hub.ensemble(MEMBERS, OBSERVED))
CASES = model_task("cases", type="double", minimum=0)
OUTPUT = "model-output/my-mix/2025-01-18-my-mix.csv"


@pytest.fixture
def root(tmp_path):
    write_hub(tmp_path / "hub", FORECASTS, [CASES])
    OBSERVED.to_csv(tmp_path / "hub/target-data/time-series.csv", index=False)
    return tmp_path / "hub"


def snapshot(root):
    return {
        path: path.is_file() and path.read_bytes() for path in root.parent.rglob("*")
    }


@pytest.mark.parametrize("has_config", [True, False])
def test_csv_and_parquet_are_read_together(root, has_config):
    if not has_config:
        (root / "hub-config/tasks.json").unlink()
    (root / "model-output/README.md").write_text("About")
    keys = ["model_id", *TASK, "output_type_id"]
    for folder in (root, str(root / "model-output")):
        table = hub.read_forecasts(folder).sort_values(keys, ignore_index=True)
        expected = FORECASTS.sort_values(keys, ignore_index=True)
        pd.testing.assert_frame_equal(
            table[expected.columns], expected, check_dtype=False
        )


def test_each_file_that_cannot_be_read_is_named(root):
    good = (root / "model-output/a/2025-01-18-a.csv").read_text()
    bad = {
        "empty.csv": "",
        "header.csv": good.splitlines()[0] + "\n",
        "horizon.csv": good.replace(",01,0,", ",01,inf,"),
        "tiny.csv": good.replace(",0.25,", ",1e-9,"),
        "ragged.csv": good + "1,2\n",
        "columns.csv": good.replace("horizon", "ahead"),
        "values.csv": good.replace(",0.25,", ",0.25,about "),
        "dates.csv": good.replace("2025-01-25", "soon"),
        "levels.csv": good.replace(",0.25,", ",25,"),
        "2025-01-25-copied.csv": good,
        "text.parquet": good,
        "sheet.xlsx": good,
    }
    for name, text in bad.items():
        (root / "model-output/a" / name).write_text(text)
    with pytest.warns(UserWarning, match="cannot be read") as caught:
        assert len(hub.read_forecasts(root)) == len(FORECASTS)
    for name, warning in zip(sorted(bad), caught, strict=True):
        assert name in str(warning.message)


def test_the_job_can_be_repeated_and_loads_no_torch(root, capsys):
    command = [sys.executable, "-X", "importtime", "-m", "quantile_ensemble.hub"]
    result = subprocess.run(
        [*command, *job(root)], capture_output=True, text=True, check=True
    )
    assert not {"torch", "warning:"} & set(result.stderr.split())
    assert "official (ensemble_of_hub_models)" in result.stdout
    table, first = written(root), snapshot(root)
    assert list(table) == [*CASES["task_ids"], "output_type", "output_type_id", "value"]
    assert table["location"].tolist() == EXPECTED["location"].tolist()
    assert_allclose(table["value"], EXPECTED["value"])
    assert main(job(root)) == 0
    assert snapshot(root) == first
    assert "my-mix (the ensemble itself)" in capsys.readouterr().out


def test_exclude_and_include(root, capsys):
    (root / "model-output/hub-baseline").mkdir()
    (root / "model-metadata/hub-baseline.yml").write_text("designated_model: false")
    assert main(job(root, "--exclude", "c", "d", "--include", "official")) == 0
    assert "unless you --exclude them: hub-baseline" in capsys.readouterr().out
    expected = hub.ensemble(FORECASTS.query("model_id not in ['c', 'd']"), OBSERVED)
    assert_allclose(written(root)["value"], last(expected)["value"])


def test_the_file_has_the_types_bounds_and_levels_of_the_hub(root):
    task = model_task("cases", type="integer", minimum=190, maximum=230)
    task["output_type"]["quantile"]["output_type_id"] = {"required": [0.25, 0.4, 0.75]}
    write_hub(root, FORECASTS[:0], [task], formats=["parquet"])
    assert main(job(root)) == 0
    table = parquet.ParquetFile((root / OUTPUT).with_suffix(".parquet")).read()
    assert " ".join(map(str, table.schema.types)) == (
        "date32[day] string int32 string date32[day] string double int32"
    )
    assert table["output_type_id"].to_pylist() == [0.25, 0.4, 0.75] * 6
    values = table["value"].to_numpy()
    assert (values.min(), values.max()) == (190, 230)


def test_bad_submissions_do_not_stop_the_job(root, capsys):
    rows = last(FORECASTS).query("model_id == 'a'")
    strays = [
        rows.assign(model_id="huge", value=1e88),
        rows.assign(model_id="abroad", location="XX")[:5],
        rows.assign(model_id="shifted", target_end_date=WEEKS[9]),
        rows.assign(model_id="negative", value=rows["value"] - 1000),
        rows.assign(model_id="gappy", value=rows["value"].iloc[1:]),
        rows.assign(model_id="typo", output_type="quantiles"),
        pd.concat([rows, rows.assign(value=1)]).assign(model_id="torn"),
    ]
    write_hub(root, pd.concat(strays), [CASES])
    assert main(job(root)) == 0
    assert_allclose(written(root)["value"], EXPECTED["value"], rtol=0.1)
    warnings = capsys.readouterr().err
    for name in ("huge", "abroad", "shifted", "torn"):
        assert f"{name!r} on 2025-01-18" in warnings
    assert "is cut off. Check 'negative' on 2025-01-18" in warnings
    assert "no value, and are left out: 'gappy' on 2025-01-18" in warnings
    assert "typo.csv has the output_type quantiles" in warnings


def test_a_time_of_day_in_a_date_does_not_split_a_task(root):
    rows = FORECASTS.query("model_id in ['a', 'b']")
    noon = rows["target_end_date"] + pd.Timedelta(hours=12)
    write_hub(root, rows.assign(target_end_date=noon), [CASES])
    assert main(job(root)) == 0
    assert_allclose(written(root)["value"], EXPECTED["value"])


def test_targets_may_count_their_horizons_in_different_units(root):
    now = last(MEMBERS)
    ends = now["reference_date"] + 2 * (now["target_end_date"] - now["reference_date"])
    both = pd.concat([now, now.assign(target="slow", target_end_date=ends)])
    write_hub(root, both, [CASES, model_task("slow", type="double")])
    assert main(job(root, "--observed", "cases=target-data/time-series.csv")) == 0
    assert len(written(root)) == 2 * len(EXPECTED)


def test_a_task_without_its_required_horizons_is_left_out(root, capsys):
    write_hub(root, FORECASTS.query("location != 'US' or horizon == 0"), [CASES])
    assert main(job(root)) == 0
    assert set(written(root)["location"]) == {"01", "06"}
    assert "location=US" in capsys.readouterr().err


def test_plain_outcome_files_find_their_targets(root):
    shares = FORECASTS.assign(target="share", value=FORECASTS["value"] / 1e4)
    tasks = [CASES, model_task("share", type="double")]
    write_hub(root, pd.concat([FORECASTS, shares]), tasks)
    (root / "target-data/time-series.csv").unlink()
    plain = OBSERVED.set_axis(["location", "date", "value"], axis=1)
    plain.to_csv(root / "target-data/x.csv")
    plain.eval("value = value / 1e4").to_parquet(root / "target-data/y.parquet")
    assert main(job(root)) == 0
    found = written(root)
    assert_allclose(found.query("target == 'cases'")["value"], EXPECTED["value"])
    named = "cases=target-data/x.csv", "share=target-data/y.parquet"
    assert main(job(root, "--observed", named[0], "--observed", named[1])) == 0
    assert written(root).equals(found)


def test_a_hub_without_end_dates(root):
    task = model_task("cases", type="double")
    del task["task_ids"]["target_end_date"]
    write_hub(root, FORECASTS.drop(columns="target_end_date"), [task])
    assert main(job(root)) == 0
    assert "target_end_date" not in written(root)
    assert_allclose(written(root)["value"], EXPECTED["value"])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--model-id", "../../out"], "plain name"),
        (["--model-id", ".."], "plain name"),
        (["--model-id", "linked"], "outside the hub"),
        (["--model-id", "a"], "no ensemble"),
        (["--round", "2025-01-19"], "not a round"),
        (["--round", "2025-01-25"], "No model has quantiles"),
        (["--observed", "absent.csv"], "no such file"),
        (["--exclude", *"abcd", "linked"], "No model is left"),
    ],
)
def test_an_error_is_one_line_and_writes_nothing(root, capsys, arguments, cause):
    (root.parent / "elsewhere").mkdir()
    (root / "model-output/linked").symlink_to(root.parent / "elsewhere")
    before = snapshot(root)
    assert main(job(root, *arguments)) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert snapshot(root) == before


def test_a_failed_write_leaves_the_hub_as_it_was(root, monkeypatch, capsys):
    def fail(*_):
        raise OSError("disk full")

    before = snapshot(root)
    monkeypatch.setattr(Path, "replace", fail)
    assert main(job(root)) == 1
    assert capsys.readouterr().err == "error: disk full\n"
    assert snapshot(root) == before


def test_the_leaderboard(root, capsys):
    options = ["--by", "horizon", "--log-scale", "--baseline", "d", "--csv"]
    assert main(["score", str(root), *options]) == 0
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out))
    expected = hub.score(FORECASTS, OBSERVED, "d", by="horizon", log_scale=True)
    pd.testing.assert_frame_equal(printed, expected)


@pytest.mark.parametrize("designation", ["ensemble", "baseline", "hub_other"])
def test_a_european_hubs_own_models_are_no_members(root, capsys, designation):
    for name, value in {"official": designation, "a": "primary", "b": "other"}.items():
        path = root / f"model-metadata/{name}.yml"
        path.write_text(f"team_model_designation: {value}")
    assert main(job(root)) == 0
    assert (
        f"official (team_model_designation: {designation})" in capsys.readouterr().out
    )
    assert_allclose(written(root)["value"], EXPECTED["value"])
    assert main(job(root, "--model-id", "a")) == 1
    assert "files are not replaced" in capsys.readouterr().err


def test_an_old_rounds_faults_are_told_with_model_and_round(root, capsys):
    rows = FORECASTS[FORECASTS["reference_date"] == WEEKS[0]].query("model_id == 'a'")
    faults = {
        "noted": rows.assign(remark="new"),
        "single": rows.query("output_type_id == 0.5"),
        "endless": rows.assign(value=rows["value"].mask(rows.index == 0, float("inf"))),
    }
    write_hub(root, pd.concat(t.assign(model_id=n) for n, t in faults.items()), [CASES])
    assert main(job(root)) == 0
    lines = capsys.readouterr().err.splitlines()
    assert len(lines) == 3
    assert all(any(f"{n!r} on 2025-01-04" in line for line in lines) for n in faults)


def test_a_model_id_stays_text_in_a_spreadsheet(root, capsys):
    odd = ["=1+1", "@x", "-y", "1-2", "Mar-1", "1e5", "TRUE"]
    plain = ["007-model", "Mars-1", "e-e"]
    rows = last(FORECASTS).query("model_id == 'a'")
    copies = (rows.assign(model_id=name) for name in [*odd, *plain, "x;=1"])
    write_hub(root, pd.concat(copies), [CASES])
    assert main(["score", str(root), "--csv"]) == 0
    ids = set(pd.read_csv(io.StringIO(capsys.readouterr().out))["model_id"])
    assert ids >= {*("'" + name for name in odd), *plain, "x;'=1"}


@pytest.mark.parametrize("fault", ["closed", "read only", "no reader"])
def test_an_output_that_cannot_be_written_gives_one_line(
    root, monkeypatch, capsys, fault
):
    reader, writer = os.pipe()
    os.close(writer if fault == "read only" else reader)
    with open(reader if fault == "read only" else writer, "w") as stream:
        monkeypatch.setattr(sys, "stdout", None if fault == "closed" else stream)
        assert main(job(root)) == (0 if fault == "no reader" else 1)
    (line,) = capsys.readouterr().err.splitlines()
    assert "Standard output cannot be written" in line
    assert "Wrote 30 rows" in line
