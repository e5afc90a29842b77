import inspect
import re
from ast import literal_eval
from pathlib import Path

import pytest

from tests.estimator.saved_models import public_items

OURS = {
    name: item
    for name, item in public_items().items()
    if callable(item) and item.__module__.startswith("quantile_ensemble")
}


@pytest.mark.parametrize("name", OURS)
def test_every_default_is_documented_as_it_is(name):
    documented = {
        parameter: default
        for names, default in re.findall(
            r"^(\w+(?:, \w+)*) : .*default=(.*)$", inspect.getdoc(OURS[name]), re.M
        )
        for parameter in names.split(", ")
    }
    for parameter in inspect.signature(OURS[name]).parameters.values():
        if parameter.default is not parameter.empty:
            text = documented[parameter.name]
            is_named = text == getattr(parameter.default, "__name__", None)
            assert is_named or literal_eval(text) == parameter.default


def test_each_function_that_the_docs_name_exists():
    root = Path(__file__).parents[1]
    text = "".join(page.read_text("utf-8") for page in (root / "doc").rglob("*.rst"))
    found = re.findall(r"``([\w/]+\.py)(?::(\w+))?``", text)
    assert len(found) > 30
    for file, name in found:
        paths = [*(root / "quantile_ensemble").rglob(file), *root.glob(file)]
        assert paths, file
        assert re.search(rf"(def|class) {name}", paths[0].read_text("utf-8")), name
