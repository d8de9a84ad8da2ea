"""Text files as people save them: any Unicode encoding, any line ending."""

import codecs
import os
import re
import tomllib
from pathlib import Path
from typing import Any

from mcstudy.common.errors import InputError

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_UNDECODED = re.compile("[\udc80-\udcff]")
_STRING_OR_COMMENT = re.compile(
    r"""
      "{3} (?: \\[\s\S] | [^\\"] | "(?!"") )*+ "{0,5}
    | '{3} (?: [^'] | '(?!'') )*+ '{0,5}
    | " (?: \\. | [^\\"\n] )*+ "?
    | ' [^'\n]*+ '?
    | (?P<comment> \# .* )
    """,
    re.VERBOSE,
)
_MOST_BYTES = 2**24


def read_text(path: str | os.PathLike[str], *, limit: int = _MOST_BYTES) -> str:
    """Read UTF-8, UTF-16 or UTF-32 of up to ``limit`` bytes. Lines end in a plain newline."""
    return certain(path, read_uncertain(path, limit))


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read TOML as `read_text` does. Its comments, which mean nothing, may be in any code page."""

    def legible(found: re.Match[str]) -> str:
        return _UNDECODED.sub("?", found[0]) if found["comment"] else found[0]

    text = certain(path, _STRING_OR_COMMENT.sub(legible, read_uncertain(path)))
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: this is not valid TOML: {error}.") from None


def certain(path: str | os.PathLike[str], text: str) -> str:
    """Refuse bytes whose meaning depends on a code page, which no file names."""
    if found := _UNDECODED.search(text):
        raise _undecodable(path, text[: found.start()], "utf-8")
    if "\0" in text:
        raise InputError(f"{path} is not a text file.")
    return text


def _undecodable(path: str | os.PathLike[str], before: str, encoding: str) -> InputError:
    line = before.count("\n") + 1
    return InputError(
        f"{path}, line {line}: this is not {encoding.upper()} text. Save the file as UTF-8."
    )


def read_uncertain(path: str | os.PathLike[str], limit: int = _MOST_BYTES) -> str:
    """Return a file's text, with a lone surrogate for each byte that should be UTF-8 and is not."""
    try:
        with Path(path).open("rb") as file:
            data = file.read(limit + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file.") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder. Give a text file.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    if len(data) > limit:
        raise InputError(f"{path} is larger than the limit of {limit / 2**20:g} MiB.")
    encoding = _encoding(data)
    try:
        text = data.decode(encoding, "surrogateescape" if encoding == "utf-8" else "strict")
    except UnicodeDecodeError as error:
        before = data[: error.start].decode(encoding, "replace")
        raise _undecodable(path, before, encoding) from None
    # A final Ctrl-Z is the end-of-file mark of some Windows tools.
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(data: bytes) -> str:
    """Tell the encoding by its mark, or by where mostly Latin text has its zero bytes."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    zeros = tuple(2 * head[place::4].count(0) > len(head[place::4]) for place in range(4))
    unmarked: dict[tuple[bool, ...], str] = {
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
    }
    return unmarked.get(zeros, "utf-8")
