"""A user's file, however it was saved: unpacked and, if text, as UTF-8 with plain line ends."""

import codecs
import gzip
import re
import zlib
from pathlib import Path

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_XML_DECLARATION = re.compile(rb"""\s*<\?xml[^>]*?(?:encoding\s*=\s*["']([\w.-]+)[^>]*)?\?>""")


class Source:
    """The contents of the file at `path`, and a private folder for the copies that parsers get."""

    def __init__(self, path: Path, folder: Path) -> None:
        self.path = path
        self.folder = folder
        self.suffix = Path(path.name.lower().removesuffix(".gz")).suffix
        self.warnings: list[str] = []
        data = path.read_bytes()
        if data.startswith(b"\x1f\x8b"):
            try:
                data = gzip.decompress(data)
            except (EOFError, gzip.BadGzipFile, zlib.error) as error:
                raise ValueError(f"it is a damaged gzip file: {error}") from None
        encoding = _wide_encoding(data)
        self.is_text = encoding is not None or b"\0" not in data
        self.data = self._plain_text(data, encoding) if self.is_text else data
        if not self.data.strip():
            raise ValueError("it is empty")

    def private_copy(self, suffix: str, data: bytes | None = None) -> Path:
        """Write the contents, or `data` in their place, to the private folder."""
        copy = self.folder / f"mesh{suffix}"
        copy.write_bytes(self.data if data is None else data)
        return copy

    def _plain_text(self, data: bytes, wide_encoding: str | None) -> bytes:
        if wide_encoding is not None:
            data = data.decode(wide_encoding).encode()
        data = data.removeprefix(codecs.BOM_UTF8)
        declared = None
        if declaration := _XML_DECLARATION.match(data):
            declared, data = declaration[1], data[declaration.end() :]
        if not data.isascii():
            data = self._decoded(data, declared).replace("\N{NO-BREAK SPACE}", " ").encode()
        for line_end in (b"\r\r\n", b"\r\n", b"\r"):
            data = data.replace(line_end, b"\n")
        # Blank lines go; an indent stays before a number, since some formats count columns.
        return re.sub(rb"\A(\s*\n)?([ \t]+(?=[$<#]))?", b"", data.rstrip(b"\x1a \t\n")) + b"\n"

    def _decoded(self, data: bytes, declared: bytes | None) -> str:
        try:
            return data.decode()
        except UnicodeDecodeError:
            if declared is not None and not declared.lower().startswith(b"utf"):
                return data.decode(declared.decode())
        self.warnings.append(
            "The file is not UTF-8 and was read as Windows-1252: check the names of its groups."
        )
        # Only the stray bytes are decoded so: a file edited in two programs can mix both.
        return re.sub(
            "[\udc80-\udcff]",
            lambda stray: stray[0].encode(errors="surrogateescape").decode("cp1252", "replace"),
            data.decode(errors="surrogateescape"),
        )


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    if re.match(rb"(?:[\t-~]\0){16}", data):
        return "utf-16-le"
    return "utf-16-be" if re.match(rb"(?:\0[\t-~]){16}", data) else None
