"""The zip file of a saved result, read so that damage costs little time and memory."""

from __future__ import annotations

import io
import json
import math
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np

_DOCUMENT = "qmix.json"
_DEFLATE_RATIO = 1032  # The most that deflate can give: 258 bytes from two bits.
# Every release has packed at zlib's level 1, which gives at most 229: 258 bytes from nine bits.
_RATIO = 250
_FREE_BYTES = 16_000_000
# A long list in the document is of labels, each of which differs and so takes room in the file.
_VALUES_PER_BYTE = 4
_FREE_VALUES = 2_000_000
_MOST_DEPTH = 1000  # Python's default limit on recursion, under which the document was written.
_HEADER_BYTES = 10_012  # numpy reads no longer header.
_NOT_MARKS = bytes(set(range(256)) - set(b'"[]{},'))


class TooLarge(ValueError):
    """A file would unpack to more than the limit."""


@dataclass(frozen=True, eq=False)
class Header:
    """What is known of an array before it is read."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def nbytes(self) -> int:
        """The size of the array."""
        return math.prod(self.shape) * self.dtype.itemsize


def pack(file: BinaryIO, text: str, arrays: Sequence[np.ndarray], compress: bool) -> None:
    """Write the document and its arrays."""
    method = zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
    with zipfile.ZipFile(file, "w", method, compresslevel=1) as archive:
        archive.writestr(_DOCUMENT, text)
        for place, array in enumerate(arrays):
            with archive.open(_array_name(place), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def _array_name(place: int) -> str:
    return f"arrays/{place}.npy"


class Archive:
    """An open file. No member is read past the size that it claims, nor believed unchecked."""

    def __init__(self, file: BinaryIO) -> None:
        self._size = file.seek(0, io.SEEK_END)
        self._room = _FREE_BYTES + _RATIO * self._size
        self._zip = zipfile.ZipFile(file)
        members = self._zip.infolist()
        if sum(member.compress_size for member in members) > self._size:
            raise ValueError("its members claim more room than the file has")
        for member in members:
            # zipfile would unpack the other methods' blocks whole, however large.
            if member.compress_type not in (zipfile.ZIP_DEFLATED, zipfile.ZIP_STORED):
                raise ValueError(f"{member.filename} is packed by another method than deflate")
            ratio = 1 if member.compress_type == zipfile.ZIP_STORED else _DEFLATE_RATIO
            if member.file_size > ratio * member.compress_size:
                raise ValueError(f"{member.filename} cannot be of the size that it claims")

    def reserve(self, nbytes: int) -> None:
        """Count bytes against the limit, before they are unpacked."""
        self._room -= nbytes
        if self._room < 0:
            raise TooLarge(f"it would unpack to more than {_RATIO} times its size")

    def document(self) -> Any:
        """Return the JSON document."""
        size = self._zip.getinfo(_DOCUMENT).file_size
        self.reserve(size)
        with self._zip.open(_DOCUMENT) as member:
            text = member.read(size)  # Reaching the end is what tests the checksum.
        if len(text) != size:
            raise ValueError(f"{_DOCUMENT} is shorter than it claims")
        self._check_structure(text)
        return json.loads(text.decode())

    def _check_structure(self, text: bytes) -> None:
        """Count values and levels before Python makes an object, many times larger, of each."""
        unescaped = text.replace(b"\\\\", b"").replace(b'\\"', b"")
        marks = np.frombuffer(unescaped.translate(None, _NOT_MARKS), np.uint8)
        quotes = marks == ord('"')
        marks = marks[~(quotes | np.logical_xor.accumulate(quotes))]
        opens = (marks == ord("[")) | (marks == ord("{"))
        commas = marks == ord(",")
        if np.count_nonzero(opens | commas) > _FREE_VALUES + _VALUES_PER_BYTE * self._size:
            raise TooLarge(f"{_DOCUMENT} has more than {_VALUES_PER_BYTE} values for each byte")
        # A bracket's depth is the number that have opened, less all the others so far.
        places = np.flatnonzero(opens[~commas])
        if (2 * np.arange(len(places)) - places >= _MOST_DEPTH).any():
            raise ValueError(f"{_DOCUMENT} is nested more than {_MOST_DEPTH} deep")

    def headers(self, count: Any) -> list[Header]:
        """Return the headers of the arrays, of which the document says there are `count`."""
        found = sum(name.startswith("arrays/") for name in self._zip.namelist() if name[-1] != "/")
        if count != found:
            raise ValueError(f"it has {found} arrays, where {_DOCUMENT} says {count!r:.20}")
        return [self._header(_array_name(place)) for place in range(found)]

    def _header(self, name: str) -> Header:
        with self._zip.open(name) as member:
            start = io.BytesIO(member.read(_HEADER_BYTES))
        layout = np.lib.format
        first = layout.read_magic(start) == (1, 0)
        try:
            shape, _, dtype = (
                layout.read_array_header_1_0(start)
                if first
                else layout.read_array_header_2_0(start)
            )
        except Exception as error:  # The header is Python, whose parser fails in many ways.
            raise ValueError(f"the header of {name} cannot be read") from error
        header = Header(shape, dtype)
        size = self._zip.getinfo(name).file_size - start.tell()
        if header.nbytes != size or min(shape, default=0) < 0 or not dtype.itemsize:
            raise ValueError(f"{name} has {size} bytes, which is no {dtype} array of shape {shape}")
        return header

    def array(self, place: int) -> np.ndarray:
        """Return an array whose header has been checked, and whose bytes are reserved."""
        with self._zip.open(_array_name(place)) as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
        return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))
