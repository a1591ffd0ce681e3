"""Saved results: a zip file of one JSON document and its arrays. See ``docs/storage.md``."""

from __future__ import annotations

import json
import os
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pandas as pd

from qmix.core.records import Convergence
from qmix.core.sample import Sample
from qmix.core.smooths import Smooth, Smoothing
from qmix.errors import OptionError, StorageError
from qmix.formula.coding import Coding, Probe
from qmix.formula.design import Design, Layout, Rows
from qmix.formula.matrix import Matrix
from qmix.formula.scope import StandIn, stand_in
from qmix.formula.tables.censoring import Censoring
from qmix.formula.tables.factors import Factor, Factors
from qmix.formula.tables.row_weights import RowWeighting
from qmix.inference.covariance import Replicates, Uncertainty
from qmix.inference.forecasts.calibration import Calibration
from qmix.inference.forecasts.context import Context
from qmix.inference.forecasts.effects import Fitted
from qmix.inference.forecasts.lessons import Lessons
from qmix.inference.forecasts.pace import Pace
from qmix.inference.forecasts.response import Bound, Response
from qmix.inference.forecasts.working import WorkingLaw
from qmix.inference.share import Share
from qmix.results.protocols import Saveable
from qmix.results.record import Fit
from qmix.results.storage import soundness
from qmix.results.storage.archive import Archive, TooLarge, pack
from qmix.results.storage.codec import Codec, Outline
from qmix.results.storage.stored import StoredEstimates, StoredFit, StoredSolution

FORMAT = 1

# These names and these records' fields are the format. To rename or remove one, raise FORMAT and
# migrate older documents in `read`. A new field with a default needs no migration.
_RECORDS: dict[str, type] = {
    "design": Design,
    "layout": Layout,
    "factor": Factor,
    "factors": Factors,
    "rows": Rows,
    "sample": Sample,
    "coding": Coding,
    "matrix": Matrix,
    "probe": Probe,
    "elsewhere": StandIn,
    "solution": StoredSolution,
    "estimates": StoredEstimates,
    "convergence": Convergence,
    "uncertainty": Uncertainty,
    "replicates": Replicates,
    "share": Share,
    "censoring": Censoring,
    "smooth": Smooth,
    "smoothing": Smoothing,
    "row weighting": RowWeighting,
    "lessons": Lessons,
    "working law": WorkingLaw,
    "response": Response,
    "bound": Bound,
    "context": Context,
    "calibration": Calibration,
    "pace": Pace,
    "units": Fitted,
}


class Saved(NamedTuple):
    """The content of a file."""

    model: str
    options: dict[str, Any]
    design: Design
    process: bool
    fits: list[StoredFit]


def _checked(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"Results are saved to and read from a path, not {type(path).__name__}.")
    return Path(path).expanduser()


def _storable(values: Mapping[str, Any]) -> dict[str, Any]:
    """Put a stand-in for each of the caller's values that is code."""
    kept = {}
    for name, value in values.items():
        try:
            Codec(_RECORDS, []).encode(value)
            # A table is stored without its index, which a lookup in a formula would need.
            kept[name] = stand_in(value) if isinstance(value, pd.Series | pd.DataFrame) else value
        except StorageError:
            kept[name] = stand_in(value)
    return kept


def save(path: str | os.PathLike[str], model: Saveable, fits: Sequence[Fit], process: bool) -> None:
    """Write the fits of one model."""
    design = model.design
    if design.coding is not None:
        coding = model.checked_coding()
        design = replace(design, coding=replace(coding, scope=_storable(coding.scope)))
    # What forecasts need is the same for every quantile, so only the first fit holds it.
    fits = [fits[0], *(replace(fit, lessons=None) for fit in fits[1:])]
    content = {
        "model": model.kind,
        "options": _storable(model.specification.by_name()),
        "design": design,
        "process": process,
        "fits": [vars(StoredFit.of(fit)) for fit in fits],
    }
    write(_checked(path), content)


def write(path: Path, content: Mapping[str, Any]) -> None:
    """Write beside the target and then rename, so that a failure leaves any old file whole."""
    codec = Codec(_RECORDS, [])
    document = {"format": "qmix", "version": FORMAT, "content": codec.encode(content)}
    text = json.dumps({**document, "arrays": len(codec.arrays)}, allow_nan=False)
    path = Path(os.path.realpath(path))
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: the folder {path.parent} does not exist.")
    draft = path.with_name(f".qmix-{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb+") as file:
            _pack_readably(file, text, codec.arrays)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            draft.chmod(path.stat().st_mode)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _pack_readably(file: BinaryIO, text: str, arrays: list[np.ndarray]) -> None:
    """Write, and read back, so that no file is left that could not be opened."""
    pack(file, text, arrays, compress=True)
    try:
        try:
            _read(file)
        except TooLarge:  # It packed too well. Unpacked, it is far under the limit.
            file.seek(0)
            file.truncate()
            pack(file, text, arrays, compress=False)
            _read(file)
    except ValueError as error:
        raise StorageError(f"These results cannot be saved: {error}.") from error


@contextmanager
def blaming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn any failure to make sense of a file into a `StorageError` that keeps the cause."""
    try:
        yield
    except MemoryError:  # Sizes are checked first, so the machine is too small for a sound file.
        raise
    except _Newer as error:
        raise StorageError(
            f"{path} has format version {error}, from a newer release of qmix. This release reads "
            f"versions up to {FORMAT}. Upgrade to open it."
        ) from None
    except Exception as error:
        raise StorageError(
            f"{path} is cut off or damaged, or was not written by save() in this or an earlier "
            f"release of qmix ({type(error).__name__}: {error!s:.300})."
        ) from error


class _Newer(Exception):
    """Carries the version of a format that this release does not know."""


def read(path: str | os.PathLike[str]) -> Saved:
    """Return the content of a file. Nothing in it is run."""
    with _checked(path).open("rb") as file, blaming(path):
        return _read(file)


def _read(file: BinaryIO) -> Saved:
    archive, document = _outline(file)
    arrays = [archive.array(place) for place in range(document["arrays"])]
    saved = _saved(Codec(_RECORDS, arrays).decode(document["content"]))
    soundness.check_type("content", saved, Saved)
    soundness.check_values(saved.design, saved.fits)
    if len(saved.fits) > 1 and not saved.process:
        raise ValueError("a single result has several fits")
    return saved


def _outline(file: BinaryIO) -> tuple[Archive, dict[str, Any]]:
    """Read the document, and check every array's shape and size before any is unpacked."""
    archive = Archive(file)
    document = archive.document()
    version = document["version"]
    if document["format"] != "qmix" or type(version) is not int or version < 1:
        raise ValueError("it does not name a version of qmix's format")
    if version > FORMAT:
        raise _Newer(version)
    headers = archive.headers(document["arrays"])
    outline = Outline(_RECORDS, headers)
    saved = _saved(outline.decode(document["content"]))
    # Where each row is a group, a file without data may hold nothing else as long as its labels.
    archive.reserve(outline.range_bytes(apart_from=saved.design.layout.labels))
    # The design and the like may be nearly all zeros, and the document vouches for their sizes.
    vouched = set(soundness.Shapes(saved.design, saved.fits).matrices)
    archive.reserve(sum(header.nbytes for header in headers if header not in vouched))
    return archive, document


def _saved(content: dict[str, Any]) -> Saved:
    return Saved(**{**content, "fits": [StoredFit(**fit) for fit in content["fits"]]})
