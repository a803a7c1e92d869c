"""The real compiler of an A100, with no device. `.ci/run` shows how to run these."""

import functools
import re

import jax
import pytest

from benchmarks.accelerators import compilers, contests, costs

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not compilers.is_installed(), reason="needs the extra `cuda-compiler`"),
    pytest.mark.skipif(jax.config.jax_enable_x64, reason="needs pytest's --noconftest"),
]


def compiled(name):
    mesh, batch = compilers.mesh_of(), contests.images()
    programs = [compilers.compile_for(mesh, x, batch) for x in contests.CONTESTS[name]]
    return programs, [costs.read(x.text) for x in programs]


def test_a_trip_of_solve_is_at_full_width_and_near_the_peers():
    _, (ours, theirs) = compiled("to a tolerance")
    assert theirs.iteration / 2 < ours.iteration < 1.8 * theirs.iteration
    assert ours.rest < 3 * ours.iteration


def test_a_trip_of_least_squares_is_cheaper_than_the_peers_in_about_its_memory():
    programs, (ours, theirs) = compiled("fits, ours with errors")
    assert theirs.iteration / 4 < ours.iteration < 0.6 * theirs.iteration
    assert ours.rest < 10 * ours.iteration
    assert programs[0].scratch_bytes < 1.5 * programs[1].scratch_bytes


def test_a_sharded_batch_needs_no_communication():
    mesh = compilers.mesh_of(4)
    solve = functools.partial(contests.our_minima, devices=mesh)
    text = compilers.compile_for(mesh, solve, contests.images()).text
    assert f"f32[{contests.SIZE // 4},5,5]" in text
    assert not re.search("all-reduce|all-gather|all-to-all|collective-permute", text)
