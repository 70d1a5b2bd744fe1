"""A file that ivboot writes replaces the old one only once it is whole."""

import errno
import os

import pytest

import ivboot
from ivboot._runtime.files import write_whole


def test_a_full_disk_leaves_the_old_file_and_nothing_else(tmp_path):
    def write_half(draft):
        draft.write_text("ne")
        raise OSError(errno.ENOSPC, "No space left on device")

    (path := tmp_path / "table.tex").write_text("old")
    with pytest.raises(ivboot.InputError, match=r"table\.tex.*No space"):
        write_whole(path, write_half)
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])


@pytest.mark.skipif(os.name == "nt", reason="needs the links and modes of POSIX")
def test_the_new_file_keeps_the_mode_and_the_links_of_the_old(tmp_path):
    (path := tmp_path / "table.tex").write_text("old")
    path.chmod(0o640)
    (link := tmp_path / "link.tex").symlink_to(path)
    write_whole(link, lambda draft: draft.write_text("new"))
    assert (path.read_text(), path.stat().st_mode & 0o777, link.is_symlink()) == ("new", 0o640, True)
