"""A damaged, foreign or newer file says which, and a failed save costs nothing."""

import errno
import json
import os
import pickle
import zipfile

import numpy as np
import pytest

import ngmm
from ngmm.storage import archive
from tests.storage import kinds


@pytest.fixture(scope="module")
def fit():
    return ngmm.glmm("y ~ log(x + 3) + (1 | g)", kinds.simulate())


@pytest.fixture
def path(fit, tmp_path):
    fit.save(tmp_path / "fit.ngmm")
    return tmp_path / "fit.ngmm"


def rewrite(path, name, change):
    with zipfile.ZipFile(path) as file:
        members = {member: file.read(member) for member in file.namelist()}
    members[name] = change(members[name])
    with zipfile.ZipFile(path, "w") as file:
        for member, payload in members.items():
            file.writestr(member, payload)


@pytest.mark.parametrize("share", [0, 0.002, 0.5, 0.999])
def test_a_cut_off_file_is_called_damaged(path, share):
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match="damaged.*(cut off|empty)"):
        ngmm.load(path)


def test_a_changed_byte_is_noticed_or_harmless(fit, path):
    whole, noticed = path.read_bytes(), 0
    for place in range(0, len(whole), len(whole) // 100):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x41]) + whole[place + 1 :])
        try:
            loaded = ngmm.load(path)
        except ValueError as error:
            noticed += str(path) in str(error)
        else:
            np.testing.assert_array_equal(loaded.predict(), fit.predict())
    assert noticed > 50


@pytest.mark.parametrize("name", ["fit.json", "arrays/0.npy"])
def test_an_edited_member_fails_the_checksum(path, name):
    rewrite(path, name, lambda payload: payload[:-1] + b"\1")
    with pytest.raises(ValueError, match="altered.*checksum"):
        ngmm.load(path)


@pytest.mark.parametrize(
    "write",
    [
        lambda file: file.write(b"y,x\n1,2\n"),
        lambda file: pickle.dump({}, file),
        lambda file: np.savez(file, x=[1]),
    ],
    ids=["text", "pickle", "zip"],
)
def test_a_foreign_file_is_called_so(path, write):
    with open(path, "wb") as file:
        write(file)
    with pytest.raises(ValueError, match="is not an ngmm file"):
        ngmm.load(path)


def test_a_newer_file_asks_for_an_upgrade(path):
    rewrite(path, "ngmm.json", lambda _: b'{"format": "ngmm", "version": 3}')
    with pytest.raises(ValueError, match="newer ngmm, in format 3.*Upgrade"):
        ngmm.load(path)


def test_the_size_limit_holds_for_loading_and_for_saving(fit, path, monkeypatch):
    monkeypatch.setattr(archive, "MOST_BYTES", 1000)
    for use in (ngmm.load, fit.save):
        with pytest.raises(ValueError, match="too large"):
            use(path)


def forge(path, old, new):
    """Edit the JSON, and renew the checksum."""
    content, arrays = archive.read(path)
    assert old in json.dumps(content)
    archive.write(path, json.loads(json.dumps(content).replace(old, new)), arrays)


def test_only_the_listed_classes_are_built(path):
    forge(path, '"type": "Model"', '"type": "pathlib:Path"')
    with pytest.raises(ValueError, match="damaged or was altered"):
        ngmm.load(path)


@pytest.mark.parametrize("before", ['"source": "', "y ~ "])
def test_an_unknown_call_in_a_term_or_in_the_formula_is_never_run(path, before, monkeypatch):
    monkeypatch.chdir(path.parent)
    forge(path, before + "log(x + 3)", before + "x.to_csv('written')")
    with pytest.raises(ValueError, match="x.to_csv.*trusted=True"):
        ngmm.load(path)
    assert os.listdir() == ["fit.ngmm"]


def test_a_trusted_file_may_call_anything(path):
    fit = ngmm.glmm("y ~ np.sinc(x) + (1 | g)", kinds.simulate())
    fit.save(path)
    np.testing.assert_array_equal(ngmm.load(path, trusted=True).predict(), fit.predict())


def test_a_failed_save_leaves_the_old_file_and_nothing_else(fit, path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space.*fit.ngmm"):
        fit.save(path, data=False)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs file modes")
def test_saving_over_a_private_file_keeps_it_private(fit, path):
    path.chmod(0o600)
    fit.save(path)
    assert path.stat().st_mode & 0o777 == 0o600
