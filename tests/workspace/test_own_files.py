import pytest

from eln_study import InputError
from eln_study.workspace.own_files import OwnFiles, checksum


@pytest.fixture
def own(tmp_path):
    own = OwnFiles(tmp_path / "out")
    own.write({"a.tex": b"a", "code/old/b.py": b"b", "edited.md": b"ours"})
    (own.folder / "edited.md").write_text("edited")
    (own.folder / "notes.txt").write_text("notes")
    return own


def contents(own):
    paths = (path for path in own.folder.rglob("*") if path != own.listing)
    return {str(p.relative_to(own.folder)): p.is_file() and p.read_text() for p in paths}


def test_our_files_are_replaced_or_removed_and_the_users_stay(own):
    own.write({"a.tex": b"new"})
    assert contents(own) == {"a.tex": "new", "edited.md": "edited", "notes.txt": "notes"}


@pytest.mark.parametrize("name", ["edited.md", "notes.txt"])
def test_a_users_file_in_the_way_stops_every_write_unless_forced(own, name):
    before, files = contents(own), {"a.tex": b"new", name: b"new"}
    with pytest.raises(InputError, match=name):
        own.write(files)
    assert contents(own) == before
    own.write(files, force=True)
    assert own.read() == files


def test_kept_files_stay_ours(own):
    own.write({"c": b"c"}, keep=True)
    assert own.read() == {"a.tex": b"a", "code/old/b.py": b"b", "c": b"c"}


def test_a_listing_cannot_name_a_file_outside_the_folder(own, tmp_path):
    (tmp_path / "mine").write_bytes(b"x")
    (own.folder / "link").symlink_to(tmp_path)
    names = ("../mine", "link/mine", tmp_path / "mine")
    own.listing.write_text("".join(f"{checksum(b'x')}  {name}\n" for name in names))
    own.write({})
    assert (tmp_path / "mine").exists()
