"""Saved results: a zip file of one JSON document and its arrays. See ``docs/storage.md``."""

from __future__ import annotations

import copy
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qmix.errors import OptionError, StorageError
from qmix.formula.coding import Coding, Elsewhere, Probe, elsewhere
from qmix.formula.design import Design, Layout, Rows
from qmix.formula.engine import Matrix
from qmix.formula.factors import Factor, Factors
from qmix.inference.covariance import Replicates, Uncertainty
from qmix.results.codec import Codec
from qmix.solvers.record import Convergence, Estimates, Solution
from qmix.solvers.sample import Sample

if TYPE_CHECKING:
    from qmix.results.base import QuantileResults

FORMAT = 1
_DOCUMENT = "qmix.json"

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
    "elsewhere": Elsewhere,
    "solution": Solution,
    "estimates": Estimates,
    "convergence": Convergence,
    "uncertainty": Uncertainty,
    "replicates": Replicates,
}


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
            kept[name] = elsewhere(value) if isinstance(value, pd.Series | pd.DataFrame) else value
        except StorageError:
            kept[name] = elsewhere(value)
    return kept


def save(
    path: str | os.PathLike[str],
    results: Sequence[QuantileResults],
    process: bool,
    remove_data: bool,
) -> None:
    """Write the fits of one model."""
    results = [copy.copy(result) for result in results]
    for result in results if remove_data else ():
        result.remove_data()
    model = results[0].model
    design = model.design
    if design.coding is not None:
        coding = model.checked_coding()
        design = replace(design, coding=replace(coding, scope=_storable(coding.scope)))
    content = {
        "model": model.kind,
        "options": _storable(model.options),
        "design": design,
        "process": process,
        "fits": [vars(result._fit) for result in results],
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
        with draft.open("xb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.writestr(_DOCUMENT, text)
                for place, array in enumerate(codec.arrays):
                    with archive.open(f"arrays/{place}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            draft.chmod(path.stat().st_mode)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the content of a file. Nothing in it is run."""
    with _checked(path).open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                document = json.loads(archive.read(_DOCUMENT))
                if document["version"] > FORMAT:
                    raise StorageError(
                        f"{path} has format version {document['version']}, from a newer release of "
                        f"qmix. This release reads versions up to {FORMAT}. Upgrade to open it."
                    )
                arrays = [_read_array(archive, place) for place in range(document["arrays"])]
            return Codec(_RECORDS, arrays).decode(document["content"])
        except StorageError:
            raise
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            OSError,
            LookupError,
            TypeError,
            ValueError,
            RuntimeError,
        ) as error:
            raise StorageError(
                f"{path} is cut off or damaged, or was not written by a qmix result's save() "
                f"({type(error).__name__}: {error})."
            ) from error


def _read_array(archive: zipfile.ZipFile, place: int) -> np.ndarray:
    with archive.open(f"arrays/{place}.npy") as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        member.read()  # Reaching the end is what tests the checksum.
    return array
