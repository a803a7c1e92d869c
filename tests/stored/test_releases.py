"""What users stored with a release opens whole, and its runs go on as they would have."""

import pickle
import shutil
from pathlib import Path

import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest

import aim_jax
from tests.helpers import assert_close
from tests.stored import runs

VERSIONS = sorted(path.parent for path in Path(__file__).parent.glob("*/stored.pickle"))


@pytest.fixture(scope="module")
def template():
    fresh = {name: runs.fresh(term) for name, term in runs.TERMS.items()}
    return {"runs": fresh, "solution": jax.tree.map(jax.numpy.zeros_like, runs.solution())}


@pytest.mark.parametrize("version", VERSIONS, ids=lambda path: path.name)
@pytest.mark.parametrize("kind", ["pickle", "orbax"])
def test_opens_whole_and_continues(version, kind, template, tmp_path):
    if kind == "pickle":
        stored = pickle.loads((version / "stored.pickle").read_bytes())
    else:
        shutil.unpack_archive(version / "orbax.zip", tmp_path)
        with ocp.StandardCheckpointer() as checkpointer:
            stored = checkpointer.restore(tmp_path, template)

    assert jax.tree.structure(stored) == jax.tree.structure(template)
    with np.load(version / "leaves.npz") as leaves:
        assert set(leaves) == set(runs.leaves(stored))
        for name, leaf in runs.leaves(stored).items():
            np.testing.assert_array_equal(leaf, leaves[name], strict=True)

    with np.load(version / "five_steps_later.npz") as later:
        for name, term in runs.TERMS.items():
            assert_close(runs.five_steps(term, stored["runs"][name])["params"], later[name])
    assert "MAX_STEPS" in repr(stored["solution"])
    assert_close(aim_jax.solve(runs.valley, stored["solution"].params).params, 1)


def test_the_first_release_is_stored():
    assert VERSIONS[0].name == "1"
