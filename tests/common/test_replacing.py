import errno

import pytest

from mcstudy import InputError
from mcstudy.common.replacing import replacing


@pytest.mark.parametrize("before", [{}, {"page.html": "old"}])
def test_a_full_disk_leaves_the_folder_as_it_was(tmp_path, before):
    def write_half():
        with replacing(tmp_path / "page.html") as draft:
            draft.write_text("half")
            raise OSError(errno.ENOSPC, "No space left on device")

    for name, text in before.items():
        (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=r"page\.html cannot be written: No space"):
        write_half()
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == before
