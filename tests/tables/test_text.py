"""Columns of sentences: which are read as text, what is learned, and what is kept."""

import pickle
import uuid

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import skops.io
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.decomposition import TruncatedSVD
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import quantile_ensemble as qe
from quantile_ensemble._preprocessing import relevance
from quantile_ensemble._preprocessing.encoding import TableEncoder
from quantile_ensemble._tables.kinds import ngrams
from quantile_ensemble._tables.reading import read_data
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble.inspection import ImportanceDisplay
from tests.helpers import LEVELS, fresh

LASSO = qe.LassoQuantileRegressor(quantiles=LEVELS, random_state=0)
TREES = qe.ExtraTreesQuantileRegressor(n_estimators=8, quantiles=LEVELS, random_state=0)
STACK = qe.StackingQuantileRegressor(
    [("lasso", LASSO), ("trees", TREES)], qe.MedianAggregator(), quantiles=LEVELS, cv=2
)
LATIN = "abcdefghijklmnopqrstuvwxyz"
HAN = "".join(map(chr, range(0x4E00, 0x4F00)))
THAI = "".join(map(chr, range(0x0E01, 0x0E2F)))


def vocabulary(letters=LATIN, length=7):
    rng = np.random.default_rng(0)
    return ["".join(word) for word in rng.choice(list(letters), (150, length))]


def adverts(n_rows, seed=0, words=None, space=" "):
    """Draw sentences, of which one word moves the target."""
    rng, words = np.random.default_rng(seed), words or vocabulary()
    is_good, x = rng.integers(2, size=n_rows), rng.normal(size=n_rows)
    texts = [
        space.join(rng.permutation([words[good], *rng.choice(words[2:], 5)]))
        for good in is_good
    ]
    y = 4 * is_good + x + rng.normal(size=n_rows) / 2
    return pd.DataFrame({"advert": texts, "x": x}), y


def read(X, y=None, groups=None):
    y = np.random.default_rng(0).normal(size=len(X)) if y is None else y
    return read_data(X, y, None, groups)


def features(X, y):
    encoder = TableEncoder()
    encoder.fit_transform(read(X, y), np.random.default_rng(0))
    return encoder.feature_names(list(X))


X, y = adverts(300)
NEW, TRUTH = adverts(1000, seed=1)
ROWS = np.r_[:250, np.arange(50) % 10]
REPEATING = X.iloc[ROWS], y[ROWS] + np.random.default_rng(2).normal(size=300) / 10


@pytest.fixture(scope="module")
def stack():
    return fresh(STACK).fit(*REPEATING)


@pytest.mark.parametrize(
    ("letters", "length", "space"),
    [(LATIN, 7, " "), ("абвгдежзиклмнопрст", 6, " "), (HAN, 2, ""), (THAI, 5, "")],
    ids=["latin", "cyrillic", "chinese", "thai"],
)
def test_a_word_is_learned_in_any_script(letters, length, space):
    X, y = adverts(300, words=vocabulary(letters, length), space=space)
    table, effect = read(X[:200]).X, y - X["x"]
    assert table.schema.kinds == {"advert": "text", "x": "number"}
    line = LinearRegression().fit(table.blocks[0], effect[:200])
    assert line.score(TypedTable(table.schema, X[200:]).blocks[0], effect[200:]) > 0.5


@pytest.mark.parametrize(
    "make",
    [
        lambda i, a, b: str(uuid.UUID(int=i * 3**75)),
        lambda i, a, b: f"{i * 3**150:064x}",
        lambda i, a, b: f"{a}.{b}@example.org",
        lambda i, a, b: f"https://example.org/{a}/{b}",
        lambda i, a, b: f"ORD {a[:2].upper()}{i} 2024",
        lambda i, a, b: f"Sales Order No. {i}",
        lambda i, a, b: f"{a.title()} {b.title()}",
        lambda i, a, b: a,
    ],
)
def test_an_identifier_is_no_text(make):
    words = vocabulary()
    cells = [make(i + 1, words[i], words[-i]) for i in range(100)]
    assert read(pd.DataFrame({"c": cells})).X.schema.kinds == {"c": "identifier"}


def test_titles_are_text_unless_they_are_ordinary_categories():
    titles = [" ".join(text.split()[:3]).title() for text in X["advert"]]
    table = pd.DataFrame(
        {
            "titles": titles,
            "teams": titles[:30] * 10,
            "answers": [*X["advert"][:10]] * 30,
            "sentences": [*X["advert"][:30]] * 10,
            "typed": pd.Categorical([*X["advert"][:30]] * 10),
        }
    )
    kinds = [*read(table).X.schema.kinds.values()]
    assert kinds == ["text", "label", "label", "text", "label"]


def test_the_components_are_those_of_scikit_learns_plain_recipe():
    texts = X["advert"].tolist()
    ours = ngrams.Projection.fit(texts)[0].transform(texts)
    recipe = make_pipeline(
        TfidfVectorizer(analyzer="char_wb", ngram_range=(3, 4), sublinear_tf=True),
        TruncatedSVD(2, algorithm="arpack", random_state=0),
    )
    assert_allclose(abs(ours[:, :2]), abs(recipe.fit_transform(texts)), atol=0.02)


def test_training_rows_are_projected_more_like_new_ones():
    table = read(X).X
    new, seen = (
        table.schema.readers[0].projection.transform(t.advert) for t in (NEW, X)
    )
    size = new[:, 2:].std()
    assert seen[:, 2:].std() > 1.3 * size
    # The correction is of first order, and removes about half of the excess.
    excess = (table.blocks[0][:, 2:].std() - size) / (seen[:, 2:].std() - size)
    assert 0 < excess < 0.6


def test_axes_that_span_a_small_vocabulary_need_no_correction():
    texts = adverts(60, words=vocabulary()[:12])[0]["advert"].tolist()
    projection, held_out = ngrams.Projection.fit(texts)
    assert_allclose(held_out, projection.transform(texts), atol=1e-3)


def test_a_text_counts_as_seen_only_if_another_group_has_it():
    once, twice = read(X).X.blocks[0], pd.concat([X, X])
    apart, together = read(twice).X, read(twice, groups=np.arange(600) % 300).X
    projection = apart.schema.readers[0].projection
    assert_allclose(apart.blocks[0][:300], projection.transform(X["advert"]))
    assert_allclose(together.blocks[0][:300], once)


def test_texts_beyond_the_sample_are_projected_in_batches(monkeypatch):
    monkeypatch.setattr(ngrams, "_MAX_CHARACTERS", 9400)  # 200 of these texts.
    projection, held_out = ngrams.Projection.fit(X["advert"].tolist())
    one_by_one = np.vstack([projection.transform([text]) for text in X["advert"][:60]])
    assert_allclose(projection.transform(X["advert"])[:60], one_by_one)
    assert 10 < np.isclose(held_out[:60], one_by_one).all(axis=1).sum() < 30


def test_intervals_cover_new_sentences_without_a_warning(stack):
    for model in (stack, qe.CQRCVPlus(TREES, cv=2, random_state=0).fit(X, y)):
        low, high = model.predict_interval(NEW).T
        assert 0.75 < np.mean((low <= TRUTH) & (high >= TRUTH)) < 0.9
        assert np.mean(high - low) < 3  # Without the text, nearly 5.


def test_noise_is_dropped_and_costs_nothing():
    noisy = X.assign(advert=NEW["advert"])
    assert features(noisy, y) == ["x"]
    assert_array_equal(
        fresh(LASSO).fit(noisy, y).predict(NEW),
        fresh(LASSO).fit(X[["x"]], y).predict(NEW[["x"]]),
    )


def test_noise_keeps_its_categories_only_if_nearly_all_of_it_recurs():
    assert features(X.assign(advert=NEW["advert"][ROWS].to_numpy()), y) == ["x"]
    names = features(X.assign(advert=[*NEW["advert"][:30]] * 10), y)
    assert len(names) == 31
    assert "advert_svd0" not in names


def test_a_recurring_text_with_a_large_effect_is_kept_however_few_its_rows(monkeypatch):
    monkeypatch.setattr(relevance.RelevanceTest, "passes", lambda *_: False)
    table = X.assign(advert=NEW["advert"][np.r_[:294, [0] * 6]].to_numpy())
    is_special = (table["advert"] == NEW["advert"][0]).to_numpy()
    model = fresh(TREES, min_samples_leaf=3).fit(table, y + 50 * is_special)
    assert (model.predict(table[is_special]) > 40).all()


def test_a_text_is_kept_for_a_faint_effect_or_one_on_the_spread():
    is_good = X["advert"].str.contains(vocabulary()[1]).to_numpy()
    noise = np.random.default_rng(5).normal(size=300)
    faint = 20 * np.sin(3 * X["x"]) + 4 * is_good + noise
    assert "advert_svd1" in features(X, faint)
    assert "advert_svd1" in features(X, noise * (1 + 3 * is_good))


def test_a_text_that_repeats_is_also_a_category():
    rng = np.random.default_rng(0)
    films, effects = rng.integers(120, size=1200), rng.normal(size=120)
    table, y = X.iloc[films, :1], effects[films] + rng.normal(size=1200) / 3
    as_text, as_label = (
        fresh(LASSO).fit(each[:900], y[:900]).score(each[900:], y[900:])
        for each in (table, table.astype("category"))
    )
    assert as_text > as_label - 0.02 > 0.4
    with pytest.warns(qe.ShiftWarning, match="'advert' held mostly recurring texts"):
        fresh(LASSO).fit(table, y).predict(NEW[["advert"]])


def test_copies_are_merged_and_equal_ratings_are_not():
    with pytest.warns(UserWarning, match="300 repeated rows were merged"):
        read(pd.concat([X, X]), np.r_[y, y])
    assert read(X[["advert"]], (y > 2) * 1.0).X.schema.notes == ()


def test_no_word_is_saved(stack):
    assert stack.schema_.readers[0].categories
    saved = pickle.dumps(stack)
    assert not [word for word in vocabulary() if word.encode() in saved.lower()]
    assert saved.count(stack.schema_.readers[0].projection.saved_axes.tobytes()) == 1
    assert_array_equal(pickle.loads(saved).predict(NEW[:9]), stack.predict(NEW[:9]))


def test_skops_saves_a_model_of_text():
    saved = skops.io.dumps(model := fresh(LASSO).fit(X, y))
    loaded = skops.io.loads(saved, trusted=skops.io.get_untrusted_types(data=saved))
    assert_array_equal(loaded.predict(NEW[:9]), model.predict(NEW[:9]))


def test_a_row_does_not_depend_on_its_batch_or_its_container(stack):
    cells = [NEW["advert"][0], None, "", "N/A", "?!", "没见过", "long " * 10_000]
    columns = {"advert": cells, "x": [0.0] * 7}
    expected = stack.predict(table := pd.DataFrame(columns))
    assert_allclose(expected[2:4], expected[1])
    assert_allclose([stack.predict(table[i : i + 1])[0] for i in range(7)], expected)
    for other in (pl.DataFrame(columns), pa.table(columns)):
        assert_allclose(stack.predict(other), expected)
    with pytest.warns(qe.ShiftWarning, match="'advert' is missing"):
        stack.predict(NEW[:50].assign(advert=""))


def test_texts_with_nothing_in_common_give_no_component():
    cells = [" ".join([letter * 3] * 5) for letter in LATIN]
    model = fresh(LASSO).fit(table := pd.DataFrame({"c": cells}), y[:26])
    assert model.schema_.readers[0].describe()[0] == "0 components"
    assert np.ptp(model.predict(table)) == 0


def test_names_and_importances_speak_of_the_users_column(stack):
    assert "advert_svd0" in stack.get_feature_names_out()
    display = ImportanceDisplay.from_estimator(stack, NEW[:80], TRUTH[:80], n_repeats=1)
    assert display.feature_names == ["advert", "x"]
    assert display.centre[0] > display.centre[1] > 0


def test_a_search_over_a_pipeline():
    grid = {"extratreesquantileregressor__min_samples_leaf": [2]}
    assert GridSearchCV(make_pipeline(TREES), grid, cv=2).fit(X, y).best_score_ > 0.5


def test_text_under_time():
    model = fresh(STACK).set_params(estimators=[("trees", TREES)], time="day")
    model.fit(X[:200].assign(day=np.arange(200)), y[:200])
    assert model.score(NEW[:60].assign(day=np.arange(200, 260)), TRUTH[:60]) > 0.5


def test_another_librarys_model_gets_the_components_or_a_warning():
    booster = HistGradientBoostingRegressor(max_iter=5, learning_rate=0.5)
    model = qe.QuantileAdapter(booster, quantiles=[0.5])
    assert fresh(model).fit(*REPEATING).score(NEW, TRUTH) > 0.5
    with pytest.warns(UserWarning, match="'advert' of X goes mostly unused"):
        model.set_params(estimator__monotonic_cst={"x": 1}).fit(X, y)
