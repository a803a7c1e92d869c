"""Reading LIBSVM files as people really save them."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from aim_jax._base.checks import import_extra

MAX_FEATURES = 2**25  # a solve keeps some 30 vectors of this length: 8 GiB in float64
MAX_BYTES = 2**31  # of text, after decompression

_OPENERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_ENCODINGS = {  # UTF-32 first: its mark begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_TOO_LARGE = f"it is above the limit of {MAX_BYTES // 2**30} GiB of text; take fewer rows"
_TOO_WIDE = f"a feature index is above the limit of {MAX_FEATURES:,}; renumber the features"


def _read_bytes(path: Path) -> bytes:
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(_TOO_LARGE)
    data = path.read_bytes()
    if data.startswith(b"PK\x03\x04"):
        raise ValueError("it is a zip archive or a spreadsheet; extract the LIBSVM text first")
    for magic, opener in _OPENERS.items():
        if data.startswith(magic):
            try:
                with opener(io.BytesIO(data)) as file:
                    data = file.read(MAX_BYTES + 1)
            except (OSError, EOFError, lzma.LZMAError, zlib.error) as error:
                raise ValueError(f"the compressed data is damaged or cut short ({error})") from None
            break
    if len(data) > MAX_BYTES:
        raise ValueError(_TOO_LARGE)
    return data


def _as_lines(data: bytes) -> list[bytes]:
    encoding = next((name for mark, name in _ENCODINGS.items() if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:  # UTF-16 without a mark
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    if encoding is not None:
        data = data.decode(encoding, "replace").encode()
    # Joined files have marks in the middle, and pasted text has no-break spaces.
    return data.replace(codecs.BOM_UTF8, b"").replace(b"\xc2\xa0", b" ").splitlines()


def _parse(lines: list[bytes]) -> tuple[Any, np.ndarray]:
    reader = import_extra("sklearn.datasets", "data", "load_libsvm").load_svmlight_file
    try:
        features, labels = reader(io.BytesIO(b"\n".join(lines)))
    except OverflowError:
        raise ValueError(_TOO_WIDE) from None
    except ValueError as error:
        if "sorted" in str(error):
            raise ValueError("the feature indices must increase along a line") from None
        raise ValueError('expected "label index:value index:value ..."') from None
    if features.shape[1] > MAX_FEATURES:
        raise ValueError(_TOO_WIDE)
    if not (np.isfinite(features.data).all() and np.isfinite(labels).all()):
        raise ValueError("a number is inf or NaN")
    return features, labels


def _first_fault(lines: list[bytes], error: ValueError) -> str:
    """Find the line by halving, since the reader does not say."""
    low, high = 0, len(lines)
    while high - low > 1:
        middle = (low + high) // 2
        try:
            _parse(lines[low:middle])
            low = middle
        except ValueError as earlier:
            high, error = middle, earlier
    return f"line {low + 1}: {error} (it begins {lines[low][:40].decode(errors='replace')!r})"


def _load(path: Path) -> tuple[Any, np.ndarray]:
    lines = _as_lines(_read_bytes(path))
    try:
        features, labels = _parse(lines)
    except ValueError as error:
        raise ValueError(_first_fault(lines, error)) from None
    classes = np.unique(labels)
    if len(classes) == 0:
        raise ValueError("the file is empty: it has no examples")
    if len(classes) != 2:
        shown = ", ".join(f"{label:g}" for label in classes[:5]) + ", ..." * (len(classes) > 5)
        raise ValueError(f"two classes are needed, but the labels have {len(classes)} ({shown})")
    if features.nnz == 0:
        raise ValueError("no line has any index:value features")
    return features, np.where(labels == classes[1], 1.0, -1.0)


def load_libsvm(path: str | os.PathLike[str]) -> tuple[Any, np.ndarray]:
    """Read a two-class LIBSVM file as a SciPy CSR matrix and labels of -1 and +1.

    The file may be UTF-8 or UTF-16, with any line ending, comments and blank lines, and be
    compressed with gzip, bzip2 or xz. Indices start at 1, or at 0 if a 0 appears. The greater
    label becomes +1. Needs the `data` extra.

    Raises:
        OSError: if the file cannot be opened.
        ValueError: naming the fault, and its line where it has one.
    """
    try:
        return _load(Path(path).expanduser())
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None
