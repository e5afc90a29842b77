import pytest
from sklearn import config_context

from tests.helpers import Spy


def pytest_make_parametrize_id(val):
    return type(val).__name__ if hasattr(val, "get_params") else None


@pytest.fixture
def spied():
    """The fits of every Spy, from the start of the test."""
    Spy.fits.clear()
    return Spy.fits


@pytest.fixture(params=[False, True], ids=["routing_off", "routing_on"])
def routing(request):
    with config_context(enable_metadata_routing=request.param):
        yield request.param
