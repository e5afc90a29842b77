import pytest

from quantile_ensemble._totals import adding


@pytest.fixture
def few_draws(monkeypatch):
    monkeypatch.setattr(adding, "_MAX_CELLS", 2**21)
