"""A file's content, whether it is plain or packed with gzip, bzip2, xz, zstd or zip."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

import pyarrow as pa

from platofp_dask.errors import PlatofpError

_HEAD_BYTES = 2**20
_PACKINGS = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ",
    "zstd": rb"\x28\xb5\x2f\xfd",
    "zip": rb"PK(\x03\x04|\x05\x06)",
}
_README = re.compile(r"(?i)readme(\.txt)?")
_NOT_A_TABLE = re.compile(r"(?i)\..*|readme.*|licen[cs]e.*")
_ZIP_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)
_OTHER_ZIPS = {
    "[Content_Types].xml": "an Excel or Word file (.xlsx, .docx)",
    "META-INF/manifest.xml": "an OpenDocument file (.ods)",
}


def packing_of(head: bytes) -> str | None:
    return next((packing for packing, magic in _PACKINGS.items() if re.match(magic, head)), None)


class Content:
    """The unpacked bytes of a file. `head` is their start, and `name` the name that they go by."""

    def __init__(self, path: Path, label: str) -> None:
        self.path = path
        self.name = re.sub(r"\.(gz|bz2|xz|zst)$", "", path.name)
        with path.open("rb") as file:
            self.packing = packing_of(file.read(16))
        if self.packing == "zip":
            self._member = _only_table(path, label)
            self.name = PurePosixPath(self._member).name
        with self.open() as stream:
            self.head = stream.read(_HEAD_BYTES)

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        with ExitStack() as stack:
            stream: Any = stack.enter_context(self.path.open("rb"))
            if self.packing == "gzip":
                stream = gzip.GzipFile(fileobj=stream)
            elif self.packing == "bzip2":
                stream = bz2.BZ2File(stream)
            elif self.packing == "xz":
                stream = stack.enter_context(lzma.LZMAFile(stream))
            elif self.packing == "zstd":
                stream = io.BufferedReader(pa.CompressedInputStream(stream, "zstd"))
            elif self.packing == "zip":
                stream = stack.enter_context(zipfile.ZipFile(stream)).open(self._member)
            yield stack.enter_context(stream)

    def read(self) -> bytes:
        with self.open() as stream:
            return stream.read()

    def readme(self) -> bytes:
        """The ReadMe in the same zip archive or folder, if there is one."""
        if self.packing == "zip":
            with zipfile.ZipFile(self.path) as archive:
                for member in archive.namelist():
                    if _README.fullmatch(PurePosixPath(member).name):
                        return archive.read(member)
        beside = (self.path.with_name(name) for name in ("ReadMe", "ReadMe.txt", "README", "readme"))
        return next((path.read_bytes() for path in beside if path.is_file()), b"")


def _only_table(path: Path, label: str) -> str:
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if not member.is_dir()]
    for member in members:
        if what := _OTHER_ZIPS.get(member.filename):
            raise PlatofpError(
                f"{label} is {what}, which is not read. Save the table as CSV, with ids as text."
            )
    tables = [member for member in members if not _NOT_A_TABLE.fullmatch(PurePosixPath(member.filename).name)]
    if len(tables) != 1:
        raise PlatofpError(
            f"{label} is a zip archive (or .npz) of {len(tables)} files, and not of one table. Unpack it."
        )
    has_password = tables[0].flag_bits & 1
    if has_password or tables[0].compress_type not in _ZIP_METHODS:
        raise PlatofpError(f"{label} is a zip archive with a password or a rare compression. Unpack it.")
    return tables[0].filename
