import pytest

from mcstudy import InputError
from mcstudy.common.text import read_text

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
