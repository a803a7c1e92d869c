"""What users stored with a release opens whole, and its runs go on as they would have."""

import inspect
import pickle
import re
import shutil
from pathlib import Path

import jax
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest

import aim_jax
from aim_jax._step.direction import NAMED_TERMS
from tests.helpers import assert_close
from tests.stored import runs

VERSIONS = sorted(path.parent for path in Path(__file__).parent.glob("*/stored.pickle"))


def open_both_ways(version, template, scratch):
    yield pickle.loads((version / "stored.pickle").read_bytes())
    shutil.unpack_archive(version / "orbax.zip", scratch)
    with ocp.StandardCheckpointer() as checkpointer:
        yield checkpointer.restore(scratch, template)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("version", VERSIONS, ids=lambda path: path.name)
def test_opens_whole_and_continues(version, tmp_path):
    optimizers, results = runs.optimizers(int(version.name)), runs.results(int(version.name))
    template = {"runs": {name: runs.fresh(each) for name, each in optimizers.items()}}
    template |= jax.tree.map(jax.numpy.zeros_like, results)
    for stored in open_both_ways(version, template, tmp_path):
        assert jax.tree.structure(stored) == jax.tree.structure(template)
        with np.load(version / "leaves.npz") as leaves:
            assert set(leaves) == set(runs.leaves(stored))
            for name, leaf in runs.leaves(stored).items():
                np.testing.assert_array_equal(leaf, leaves[name], strict=True)
        assert "MAX_STEPS" in repr(stored["solution"])
        assert "fit" not in stored or "+/-" in repr(stored["fit"])

    if "minibatch" in optimizers:
        run = stored["runs"]["minibatch"]
        after = runs.five_steps(optimizers["minibatch"], run)
        assert runs.valley(after["params"]) < runs.valley(run["params"])
        # The stored run was made with these constants.
        moments, average = aim_jax.scale_by_moments(b2=0.998), aim_jax.pull_to_average(0.8)
        links = moments, aim_jax.scale_by_curvature(), average
        optimizers["minibatch"] = optax.chain(*links, optax.scale(-1))

    with np.load(version / "five_steps_later.npz") as later:
        for name, each in optimizers.items():
            assert_close(runs.five_steps(each, stored["runs"][name])["params"], later[name])
    assert_close(aim_jax.solve(runs.valley, stored["solution"].params).params, 1)


def test_every_release_is_stored():
    changelog = (Path(__file__).parents[2] / "CHANGELOG.md").read_text()
    formats = dict(re.findall(r"^\| (\d+\.\d+\.\d+) \| (.+) \|$", changelog, re.M))
    assert set(re.findall(r"\d+", " ".join(formats.values()))) == {x.name for x in VERSIONS}
    assert formats[aim_jax.__version__] == VERSIONS[-1].name


def kinds_in(structure):
    own = {structure.node_data()[0]} if structure.node_data() else set()
    return own.union(*map(kinds_in, structure.children()))


def test_the_newest_format_has_all_that_users_can_store_today():
    """So a new term, optimizer, state or field fails here until it has been stored."""
    stored = pickle.loads((VERSIONS[-1] / "stored.pickle").read_bytes())
    public = [getattr(aim_jax, name) for name in aim_jax.__all__]
    results = {x for x in public if isinstance(x, type) and issubclass(x, tuple)}
    returned = {x: str(inspect.signature(x).return_annotation) for x in public if callable(x)}
    optimizers = [make() for make, kind in returned.items() if "GradientTransformation" in kind]
    optimizers += [aim_jax.aim(term) for term in NAMED_TERMS]
    states = jax.tree.structure([jax.eval_shape(x.init, runs.START) for x in optimizers])
    assert len(optimizers) > len(NAMED_TERMS) and set(NAMED_TERMS) <= set(stored["runs"])
    assert results | kinds_in(states) - {list} <= kinds_in(jax.tree.structure(stored))
