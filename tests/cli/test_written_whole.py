import os

import pytest

from npsolver_fenics._support.files import check_writable, written_whole


def contents(folder):
    return {file.name: file.read_text() for file in folder.iterdir()}


def test_the_file_and_its_companions_appear_only_at_the_end(tmp_path):
    with written_whole(tmp_path / "u.xdmf") as path:
        path.write_text("index")
        path.with_suffix(".h5").write_text("data")
        assert not list(tmp_path.glob("u.*"))
    assert contents(tmp_path) == {"u.xdmf": "index", "u.h5": "data"}


def test_an_interrupted_write_changes_nothing(tmp_path):
    (tmp_path / "u").write_text("old")
    with pytest.raises(KeyboardInterrupt), written_whole(tmp_path / "u") as path:
        path.write_text("half")
        raise KeyboardInterrupt
    assert contents(tmp_path) == {"u": "old"}


def test_links_and_permissions_survive(tmp_path):
    (tmp_path / "real").write_text("old")
    (tmp_path / "real").chmod(0o640)
    (tmp_path / "link").symlink_to("real")
    with written_whole(tmp_path / "link") as path:
        path.write_text("new")
    assert contents(tmp_path) == {"real": "new", "link": "new"}
    assert (tmp_path / "real").stat().st_mode & 0o777 == 0o640


@pytest.mark.parametrize(
    ("name", "cause"), [("absent/u", "no folder"), (".", "is a folder"), ("pipe", "not a regular")]
)
def test_unwritable_paths_are_named(tmp_path, name, cause):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(OSError, match=cause):
        check_writable(tmp_path / name)
