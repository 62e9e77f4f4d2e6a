"""Nothing stored is lost, and a damaged file is refused by name."""

import resource
import subprocess
import sys
from contextlib import contextmanager

import pytest
from astropy.table import Table
from sacc_support import random_measurement

from cosmosis_catcl.errors import CatclError
from cosmosis_catcl.runtime.atomic import atomic_write
from cosmosis_catcl.sacc_io.dataset import read_data_set
from cosmosis_catcl.sacc_io.record import read_record
from cosmosis_catcl.sacc_io.writing import write_sacc


@contextmanager
def disk_full_after(size):
    """Writes beyond `size` fail as on a full disk; Python ignores the signal that comes too."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("ending", [".sacc", ".h5"])
@pytest.mark.parametrize("share", [0.5, 0.999])
def test_full_disk_leaves_the_old_file_whole(tmp_path, ending, share):
    path = tmp_path / f"a{ending}"
    write_sacc(path, random_measurement({"a": "shear"}, lmax_window=9000))
    before = path.read_bytes()
    other = random_measurement({"a": "shear"}, lmax_window=9000, seed=1)
    with (
        pytest.raises(CatclError, match=f"cannot write .*a{ending}"),
        disk_full_after(int(share * len(before))),
    ):
        write_sacc(path, other)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_next_writer_clears_up_after_a_killed_one_but_not_after_a_live_one(tmp_path):
    path = tmp_path / "a[1].txt"
    path.write_text("old")
    killed = (
        "import os, sys; from cosmosis_catcl.runtime.atomic import atomic_write\n"
        "with atomic_write(sys.argv[1]) as partial: partial.write_text('ha'); os._exit(9)"
    )
    assert subprocess.run([sys.executable, "-c", killed, path]).returncode == 9
    assert path.read_text() == "old" and len(list(tmp_path.iterdir())) == 2
    with atomic_write(path) as slow:
        slow.write_text("slow")
        with atomic_write(path) as quick:
            quick.write_text("quick")
    assert path.read_text() == "slow" and list(tmp_path.iterdir()) == [path]


def test_link_and_permissions_outlive_a_replacement(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.write_text("old")
    target.chmod(0o640)
    link.symlink_to(target)
    with atomic_write(link) as partial:
        partial.write_text("new")
    assert link.is_symlink() and target.read_text() == "new"
    assert target.stat().st_mode & 0o777 == 0o640


def test_folder_is_not_replaced(tmp_path):
    with pytest.raises(CatclError, match="not an ordinary file"):
        write_sacc(tmp_path, random_measurement({"a": "shear"}))


@pytest.mark.parametrize("ending", [".sacc", ".h5"])
def test_file_cut_anywhere_is_refused_by_name(tmp_path, ending):
    whole, cut = tmp_path / f"whole{ending}", tmp_path / f"cut{ending}"
    write_sacc(whole, random_measurement({"a": "sampled"}))
    contents = whole.read_bytes()
    # Multiples of 2880 include every end of a FITS table, where the rest looks like a whole file.
    for size in [*range(1440, len(contents), 1440), 20, len(contents) - 1]:
        cut.write_bytes(contents[:size])
        with pytest.raises(CatclError, match=f"cut{ending} is truncated"):
            read_record(cut)
    with pytest.raises(CatclError, match=f"cut{ending} is truncated"):
        read_data_set(cut)


def test_other_files_are_not_ours_and_no_data_sets(tmp_path):
    (tmp_path / "notes.sacc").write_text("my notes")
    (tmp_path / "empty.sacc").touch()
    Table({"ra": [1.0]}).write(tmp_path / "catalog.fits")
    for path in tmp_path.iterdir():
        assert read_record(path) is None
        with pytest.raises(CatclError, match=f"{path.name} is .*not a SACC file"):
            read_data_set(path)
    with pytest.raises(CatclError, match="cannot read .*absent.sacc: No such file"):
        read_data_set(tmp_path / "absent.sacc")
