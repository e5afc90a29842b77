"""The README and the guide: their examples run, and their figures are the results'."""

import doctest
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest

ROOT = Path(__file__).parents[1]
NUMBER = re.compile(r"(?<![\w.-])-?\d+(?:\.\d*)?(?![\w.-])")
GUIDE = sorted(set(ROOT.glob("doc/guide/*.rst")) - {ROOT / "doc/guide/index.rst"})


class Roughly(doctest.OutputChecker):
    """Processors round differently, and a net's training magnifies that."""

    def check_output(self, want, got, optionflags):
        words = ["".join(NUMBER.sub("#", text).split()) for text in (want, got)]
        return words[0] == words[1] and all(
            map(is_near, NUMBER.findall(want), NUMBER.findall(got))
        )


def is_near(shown, number):
    decimals = len(shown.partition(".")[2])
    last_digit = 1.01 * 10**-decimals if decimals else 0
    return float(number) == pytest.approx(float(shown), rel=0.05, abs=last_digit)


@pytest.mark.parametrize(
    ("got", "is_same"),
    [
        ("a [ 103. 0.80] 2024-12", True),
        ("a [110. 0.8] 2024-12", False),
        ("a [100. 0.7] 2024-12", False),
        ("b [100. 0.81] 2024-12", False),
        ("a [100. 0.81] 2024-11", False),
        ("a [100.] 2024-12", False),
    ],
)
def test_only_small_changes_of_a_number_pass(got, is_same):
    assert Roughly().check_output("a [100. 0.81] 2024-12", got, 0) == is_same


@pytest.mark.parametrize(
    "page",
    [ROOT / "README.rst"]
    # The hub's page needs a hub's folder.
    + [pytest.param(p, marks=pytest.mark.slow) for p in GUIDE if p.stem != "hub"],
    ids=lambda page: page.stem,
)
def test_the_examples_give_what_the_page_shows(page):
    text, runner = page.read_text("utf-8"), doctest.DocTestRunner(Roughly(), False)
    examples = doctest.DocTestParser().get_doctest(text, {}, page.stem, str(page), 0)
    failed, attempted = runner.run(examples)
    plt.close("all")
    assert attempted
    assert not failed


def result(name, row, column):
    cell = pd.read_csv(ROOT / f"doc/results/{name}.csv", index_col=0).loc[row, column]
    return float(str(cell).split()[0])


def over(name, row, ours, theirs):
    return result(name, row, ours) / result(name, row, theirs)


def test_the_readmes_table_agrees_with_the_results():
    mean, official = "geometric mean", "over the official ensemble"
    expected = {
        "18 ScoringBench tables": result(
            "scoringbench", f"{mean}, folds 1 to 4", "default"
        ),
        "8 UCI data sets": result("accuracy_uci", "stack", mean),
        "10 noisy tables": result("accuracy_noisy", "stack", mean),
        "91 tables from R": result(
            "survey", "median loss / the best simple model's", "default stack"
        ),
        "7 sets of backtests": result(
            "combining", f"all ({mean} of SQL)", "SQL: ForecastCombiner"
        ),
        "9 panels of series": over("many_series_sql", mean, "stack", "Chronos-2"),
        "8 dated tables": result("forecasting", "mean, unseen", "pinball, time="),
        "GEFCom2014, wind": over("gefcom", "mean", "our stack", "first (kPower)"),
        "FluSight hub": result("hubs", official, "flusight"),
        "COVID-19 hub": result("hubs", official, "covid"),
        "RSV hub": result("hubs", official, "rsv"),
        "Fit time, 4 UCI sets": result("speed_costs", "default, fit", mean),
    }
    table = (ROOT / "README.rst").read_text("utf-8").split("Tuned on them\n")[1]
    ruler, *rows, _ = table.split("\n\n")[0].splitlines()
    name, _, ratio, *_ = (slice(*m.span()) for m in re.finditer("=+", ruler))
    shown = {row[name].strip(): float(row[ratio]) for row in rows}
    assert shown == pytest.approx(expected, abs=0.00501)


def test_the_survey_lists_the_tables_that_its_results_count():
    names = set((ROOT / "benchmarks/survey.txt").read_text().split())
    assert len(names) == result("survey", "tables", "default stack")
