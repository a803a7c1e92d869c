"""Reading LIBSVM files as people really save them."""

import io
import json
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from aim_jax._base.checks import check_choice, check_count, import_extra

MAX_FEATURES = 2**25  # a solve keeps some 30 vectors of this length: 8 GiB in float64
MAX_BYTES = 2**31  # the most text, after decompression
BLOCK_BYTES = (
    2**16
)  # about this much is parsed at a time, so that only the result takes much memory

_TOO_LARGE = f"it is above the limit of {MAX_BYTES // 2**30} GiB of text; take fewer rows"
_TOO_WIDE = f"a feature index is above the limit of {MAX_FEATURES:,}; renumber the features"


def _text(reopen: Callable[[], BinaryIO]) -> Iterator[str]:
    """Yield a file's text, in blocks of whole lines."""
    xopen = import_extra("xopen", "data", "load_libsvm").xopen
    with reopen() as raw:
        try:
            with xopen(raw, "rb", threads=0) as file:
                # A LIBSVM file begins with ASCII, as JSON does, so JSON's rule finds its encoding.
                text = io.TextIOWrapper(file, json.detect_encoding(file.peek(4)), "replace")
                while block := text.read(BLOCK_BYTES):
                    yield block + text.readline(MAX_BYTES)
        except Exception as error:  # each decompressor has its own kind
            raise ValueError(f"the data is damaged or cut short ({error})") from None


def _blocks(reopen: Callable[[], BinaryIO]) -> Iterator[list[str]]:
    """Yield a file's lines, a block at a time."""
    size = 0
    for block in _text(reopen):
        if not size and block.startswith("PK\x03\x04"):
            raise ValueError("it is a zip archive or a spreadsheet; extract the LIBSVM text first")
        size += len(block)
        if size > MAX_BYTES:
            raise ValueError(_TOO_LARGE)
        yield block.removesuffix("\n").split("\n")


def _parse(lines: list[str], lowest: int) -> tuple[Any, np.ndarray]:
    """Return the features and labels of these lines, with the indices as they are written."""
    reader = import_extra("sklearn.datasets", "data", "load_libsvm").load_svmlight_file
    # Joined files have marks in the middle, and pasted text has no-break spaces.
    text = "\n".join(lines).replace("\ufeff", "").replace("\xa0", " ")
    try:
        features, labels = reader(io.BytesIO(text.encode()), zero_based=True)
    except OverflowError:
        raise ValueError(_TOO_WIDE) from None
    except ValueError as error:
        if "sorted" in str(error):
            raise ValueError("the feature indices must increase along a line") from None
        raise ValueError('expected "label index:value index:value ..."') from None
    if features.shape[1] > MAX_FEATURES + 1:
        raise ValueError(_TOO_WIDE)
    if features.indices.min(initial=lowest) < lowest:
        raise ValueError("a feature index is 0, though zero_based=False")
    if not (np.isfinite(features.data).all() and np.isfinite(labels).all()):
        raise ValueError("a number is inf or NaN")
    return features, labels


def _parse_or_locate(lines: list[str], lowest: int, num_before: int) -> tuple[Any, np.ndarray]:
    """Find a faulty line by halving, since the reader does not say."""
    try:
        return _parse(lines, lowest)
    except ValueError as error:
        if len(lines) == 1:
            where = f"line {num_before + 1}: {error} (it begins {lines[0][:40]!r})"
            raise ValueError(where) from None
        middle = len(lines) // 2
        _parse_or_locate(lines[:middle], lowest, num_before)
        _parse_or_locate(lines[middle:], lowest, num_before + middle)
        raise


def _read(reopen: Callable[[], BinaryIO], lowest: int) -> tuple[np.ndarray, ...]:
    """Return the values, indices, row ends and labels. A first pass sizes them, to avoid copies."""
    most_rows = most_entries = 0
    for lines in _blocks(reopen):
        most_rows += len(lines) - lines.count("")
        most_entries += "".join(lines).count(":")
    values, indices = np.empty(most_entries), np.empty(most_entries, np.int32)
    ends, labels = np.zeros(most_rows + 1, np.int32), np.empty(most_rows)
    num_lines = row = entry = 0
    for lines in _blocks(reopen):
        block, own = _parse_or_locate(lines, lowest, num_lines)
        values[entry : entry + block.nnz] = block.data
        indices[entry : entry + block.nnz] = block.indices
        ends[row + 1 : row + 1 + len(own)] = entry + block.indptr[1:]
        labels[row : row + len(own)] = own
        num_lines, row, entry = num_lines + len(lines), row + len(own), entry + block.nnz
    return values[:entry], indices[:entry], ends[: row + 1], labels[:row]


def _load(path: Path, n_features: int | None, zero_based: bool | str) -> tuple[Any, np.ndarray]:
    csr_matrix = import_extra("scipy.sparse", "data", "load_libsvm").csr_matrix

    if path.stat().st_size > MAX_BYTES:
        raise ValueError(_TOO_LARGE)
    piped = None if path.is_file() else path.read_bytes()  # a pipe can be read only once

    def reopen() -> BinaryIO:
        # Given no name, xopen goes by the content. Browsers unpack a file and leave it named .gz.
        source = io.FileIO(os.open(path, os.O_RDONLY)) if piped is None else io.BytesIO(piped)
        return io.BufferedReader(source)

    values, indices, ends, labels = _read(reopen, 0 if zero_based else 1)
    classes = np.unique(labels)
    if len(classes) == 0:
        raise ValueError("the file is empty: it has no examples")
    if len(classes) != 2:
        shown = ", ".join(f"{label:g}" for label in classes[:5]) + ", ..." * (len(classes) > 5)
        raise ValueError(f"two classes are needed, but the labels have {len(classes)} ({shown})")
    if len(values) == 0:
        raise ValueError("no line has any index:value features")
    if not (indices.min() == 0 if zero_based == "auto" else zero_based):
        indices -= 1
    width = int(indices.max()) + 1
    if n_features is not None and width > n_features:
        raise ValueError(
            f"it has {width:,} features, but n_features={n_features}; raise it, or check zero_based"
        )
    features = csr_matrix((values, indices, ends), (len(labels), int(n_features or width)))
    return features, np.where(labels == classes[1], 1.0, -1.0)


def load_libsvm(
    path: str | os.PathLike[str], n_features: int | None = None, zero_based: bool | str = "auto"
) -> tuple[Any, np.ndarray]:
    """Read a two-class LIBSVM file as a SciPy CSR matrix and labels of -1 and +1.

    The file may be UTF-8 or UTF-16, with any line ending, comments and blank lines, and be
    compressed with gzip, bzip2 or xz. The greater label becomes +1. Needs the `data` extra.

    Args:
        path: the file.
        n_features: the number of columns; by default, as many as the file uses. Give a test file
            that of its training file, and the same `zero_based`.
        zero_based: whether indices start at 0. "auto" says so if a 0 appears.

    Raises:
        OSError: if the file cannot be opened.
        ValueError: naming the fault, and its line where it has one.

    Example:
        >>> import aim_jax, pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "tiny.txt")
        ...     _ = path.write_text("1 1:0.5 3:2\\n0 2:1")
        ...     features, labels = aim_jax.problems.load_libsvm(path)
        >>> print(features.shape, labels)
        (2, 3) [ 1. -1.]
    """
    check_choice("zero_based", zero_based, ("auto", True, False))
    if n_features is not None:
        check_count("n_features", n_features, 1)
    try:
        return _load(Path(path).expanduser(), n_features, zero_based)
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None
