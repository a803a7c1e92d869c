"""LIBSVM files, through the reader and the command line."""

import bz2
import gzip
import lzma
import os
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

from aim_jax.__main__ import main
from aim_jax.problems import load_libsvm
from tests.helpers import TERMS

CLEAN = "+1 1:0.5 3:2\n-1 2:-1.5\n-1\n+1 1:1e-1 2:4\n"
FEATURES = [[0.5, 0, 2], [0, -1.5, 0], [0, 0, 0], [0.1, 4, 0]]

VARIANTS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "CRLF": CLEAN.replace("\n", "\r\n").encode(),
    "CR": CLEAN.replace("\n", "\r").encode(),
    "blank lines": ("\n" + CLEAN.replace("\n", " \n\n  ")).encode(),
    "comments": ("# Größe\n" + CLEAN.replace("\n", " # 1:2\n")).encode("latin-1"),
    "tabs": CLEAN.replace(" ", "\t").encode(),
    "no-break spaces": CLEAN.replace(" ", "\xa0").encode(),
    "0-based": CLEAN.replace("1:", "0:").replace("2:", "1:").replace("3:", "2:").encode(),
    "labels 0/1": CLEAN.replace("\n-1", "\n0").encode(),
    "labels 1/2": CLEAN.replace("+1", "2").replace("\n-1", "\n1").encode(),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
}
FAULTS = {
    "No such file": None,
    "empty": b"\n# nothing\n",
    'line 3: expected "label': b"1 1:1\n\n-1 2=3\n1 oops\n",
    "line 1: expected": b"label,x,y\n1,2,3\n",
    "line 2: the feature indices must increase": b"1 1:1\n-1 2:1 1:1\n",
    "line 2: a number is inf or NaN": b"1 1:1\n-1 2:nan\n",
    "have 1 (1)": b"1 1:1\n1 2:1\n",
    "have 3 (1, 2, 3)": b"1 1:1\n2 2:1\n3 1:1\n",
    "line 2: a feature index is above the limit": b"1 1:1\n-1 1000000000000:1\n",
    "line 1: a feature index is above the limit": b"1 2000000000:1\n-1 1:1\n",
    "no line has any": b"1\n-1\n",
    "cut short": gzip.compress(CLEAN.encode())[:-9],
    "damaged": gzip.compress(CLEAN.encode())[:10] + bytes(range(255, 200, -1)),
    "zip archive": b"PK\x03\x04rest",
}


@pytest.mark.parametrize("name", VARIANTS)
def test_saved_variants_read_as_the_clean_file(name, tmp_path):
    (tmp_path / "data").write_bytes(VARIANTS[name])
    features, labels = load_libsvm(tmp_path / "data")
    np.testing.assert_array_equal(features.toarray(), FEATURES)
    np.testing.assert_array_equal(labels, [1, -1, -1, 1])


@pytest.mark.parametrize("name", ["clean", "xz"])
def test_a_misleading_name_and_a_pipe_make_no_difference(name, tmp_path):
    (tmp_path / "data.gz").write_bytes(VARIANTS[name])
    outlet, inlet = os.pipe()
    with open(inlet, "wb") as pipe:
        pipe.write(VARIANTS[name])
    for path in (tmp_path / "data.gz", f"/dev/fd/{outlet}"):
        np.testing.assert_array_equal(load_libsvm(path)[0].toarray(), FEATURES)
    os.close(outlet)


@pytest.mark.parametrize("message", FAULTS)
def test_a_bad_file_gets_one_line(message, tmp_path, capsys):
    if FAULTS[message] is not None:
        (tmp_path / "data").write_bytes(FAULTS[message])
    assert main([str(tmp_path / "data")]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and "data" in line


def test_text_above_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("aim_jax.problems._libsvm.MAX_BYTES", 1000)
    for data in (CLEAN.encode() * 100, gzip.compress(CLEAN.encode() * 100)):
        (tmp_path / "data").write_bytes(data)
        with pytest.raises(ValueError, match="above the limit"):
            load_libsvm(tmp_path / "data")


def test_fits_each_lambda(tmp_path, capsys):
    (tmp_path / "data").write_text("1 30000000:1\n-1 30000000:-1\n")
    assert main([str(tmp_path / "data"), "--lambdas", "1", "0.1"]) == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines() if "CONVERGED" in line]
    grid = np.linspace(0, 3, 300_001)
    least = [np.min(np.log1p(np.exp(-grid)) + l2 / 2 * grid**2) for l2 in (1, 0.1)]
    np.testing.assert_allclose([float(row[5]) for row in rows], least, rtol=1e-7)
    assert main([str(tmp_path / "data"), "--lambdas", "1", "0.1", "--max-steps", "1"]) == 1
    assert "Raise --max-steps" in capsys.readouterr().err


def test_help(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--help"])
    assert "LIBSVM" in capsys.readouterr().out


@pytest.mark.slow
def test_demonstration_needs_no_extra(tmp_path):
    program = (
        "import runpy, sys; sys.modules.update(sklearn=None, matplotlib=None, tqdm=None);"
        "runpy.run_module('aim_jax', run_name='__main__')"
    )
    output = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
    assert all(term in output for term in TERMS) and "1000/1000" in output


def test_a_test_file_lines_up_with_its_training_file(tmp_path):
    path = tmp_path / "test"
    path.write_text("1 1:0.5\n-1 2:1\n")
    for zero_based, column in [(False, 0), (True, 1)]:
        features, _ = load_libsvm(path, n_features=7, zero_based=zero_based)
        assert features.shape == (2, 7) and features[0, column] == 0.5
    with pytest.raises(ValueError, match="2 features, but n_features=1"):
        load_libsvm(path, n_features=1)
    path.write_text("1 1:0.5\n-1 0:1\n")
    with pytest.raises(ValueError, match="line 2: a feature index is 0"):
        load_libsvm(path, zero_based=False)


@pytest.mark.parametrize("name", VARIANTS)
def test_a_block_may_end_anywhere(name, tmp_path, monkeypatch):
    monkeypatch.setattr("aim_jax.problems._libsvm.BLOCK_BYTES", 3)
    test_saved_variants_read_as_the_clean_file(name, tmp_path)


def peak_bytes(path):
    load_libsvm(path)
    tracemalloc.start()
    load_libsvm(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


@pytest.mark.slow
def test_memory_is_in_proportion_to_the_content(tmp_path):
    (tmp_path / "tiny.gz").write_bytes(gzip.compress(CLEAN.encode()))
    assert peak_bytes(tmp_path / "tiny.gz") < 2**20
    entries = " ".join(f"{index}:1" for index in range(3, 120, 7))
    size = (tmp_path / "large").write_text(f"+1 {entries}\n-1 {entries}\n" * 20_000)
    assert peak_bytes(tmp_path / "large") < 3 * size


def test_l1_gives_a_sparse_model(tmp_path, capsys):
    """The slopes at zero are 1/4 and 1/20, and the two features share no row."""
    (tmp_path / "data").write_text("1 1:1\n-1 2:0.2\n")
    assert main([str(tmp_path / "data"), "--l1", "0.3", "0.1", "0.01"]) == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines() if "CONVERGED" in line]
    assert [row[2] for row in rows] == ["0", "1", "2"]
    least = (np.log(5 / 4) + np.log(2)) / 2 + 0.1 * np.log(4)
    np.testing.assert_allclose(float(rows[1][7]), least, rtol=1e-7)
