import tomllib

import pytest

from mcstudy import InputError
from mcstudy.common.text import read_text, read_toml

TEXT = 'title = "Größe µ"\nmembers = 3\n'
ENCODINGS = ["utf-8", *(f"utf-{bits}-{order}" for bits in (16, 32) for order in ("le", "be"))]


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_every_unicode_form_reads_alike(tmp_path, encoding, mark, ending):
    (tmp_path / "f").write_bytes((mark + TEXT.replace("\n", ending)).encode(encoding))
    assert read_text(tmp_path / "f") == TEXT


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"a = 1\n" + TEXT.encode("cp1252"), "line 2: this is not UTF-8"),
        (b"abc\0defgh", "not a text file"),
        (b"x" * 101, "larger than the limit"),
    ],
)
def test_unreadable_content_is_refused_with_its_cause(tmp_path, content, message):
    (tmp_path / "f").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_text(tmp_path / "f", limit=100)


def test_a_missing_file_and_a_folder_are_named(tmp_path):
    with pytest.raises(InputError, match="absent: there is no such file"):
        read_text(tmp_path / "absent")
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path)


STRINGS = [
    '"a # b"',
    r'"a \" # b"',
    r'"a # b \\"',
    r"'a # b \'",
    '"""a "" \\\n # b""""',
    "'''a '' \n # b''''",
    '["", "# b"]',
]


@pytest.mark.parametrize("code_page", ["cp1252", "cp437", "mac-roman"])
@pytest.mark.parametrize("string", STRINGS)
def test_the_code_page_of_a_comment_does_not_matter(tmp_path, string, code_page):
    text = f"# it's 5 µm\r\nkey = {string} # \"Größe\r\n"
    (tmp_path / "f").write_bytes(text.encode(code_page) + 'unit = "µm"'.encode())
    assert read_toml(tmp_path / "f") == tomllib.loads(text) | {"unit": "µm"}


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("string", STRINGS)
def test_a_value_in_a_code_page_is_refused_by_its_line(tmp_path, string, ending):
    text = f"# 5 µm\nkey = {string.replace('b', 'µ')}"
    (tmp_path / "f").write_bytes(text.replace("\n", ending).encode("cp1252"))
    with pytest.raises(InputError, match=f"line {len(text.splitlines())}: .* Save .* as UTF-8"):
        read_toml(tmp_path / "f")
