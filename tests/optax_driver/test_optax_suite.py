"""optax's own L-BFGS tests, run with `aim()` in place of `lbfgs()`."""

import unittest

import pytest
from optax._src import lbfgs_test

import aim_jax

CASES = [
    name
    for name in unittest.defaultTestLoader.getTestCaseNames(lbfgs_test.LBFGSTest)
    if "plain" not in name and "preconditioning" not in name
]


def test_the_cases_were_found():
    assert len(CASES) >= 28


@pytest.mark.mostly_slow
@pytest.mark.filterwarnings("ignore:.*penalty")
@pytest.mark.parametrize("name", CASES)
def test_case(name, monkeypatch):
    built = []
    monkeypatch.setattr(
        lbfgs_test.alias, "lbfgs", lambda *_, **__: built.append(None) or aim_jax.aim()
    )
    result = unittest.TestResult()
    # As a setting, not a context, because the cases switch it themselves.
    with lbfgs_test.utils.x64_precision(False):
        lbfgs_test.LBFGSTest(name).run(result)
    assert result.wasSuccessful(), [text for _, text in result.errors + result.failures]
    assert built
