"""The cache's limit, and what damage to it costs."""

import errno
import hashlib
import os
import subprocess
import sys
import time

import pytest

from platofp_dask import PlatofpError, load_settings
from platofp_dask.instrument.psf_library import prepare_library
from platofp_dask.support import cache, files

USER = """
import sys
from platofp_dask.support.cache import cache_folder, in_use
entry = in_use(cache_folder() / "psf" / sys.argv[1])
entry.mkdir(parents=True, exist_ok=True)
(entry / "tables.f32").write_bytes(bytes(100_000))
print("ready", flush=True)
sys.stdin.read()
"""


def command_using(root, name, limit_gb=1):
    environment = os.environ | {"PLATOFP_CACHE_DIR": str(root), "PLATOFP_CACHE_LIMIT_GB": str(limit_gb)}
    process = subprocess.Popen(
        [sys.executable, "-c", USER, name], env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE
    )
    assert process.stdout.readline() == b"ready\n"
    return process


def used_earlier(root, name, days_ago):
    entry = cache.in_use(root / "psf" / name)
    entry.mkdir(parents=True, exist_ok=True)
    (entry / "tables.f32").write_bytes(bytes(100_000))
    cache._release(entry)
    marker = root / "platofp-entries" / "psf" / name
    os.utime(marker, (time.time() - days_ago * 86_400,) * 2)
    return marker


def kept(root):
    return sorted(entry.name for entry in (root / "psf").iterdir())


def test_what_was_used_longest_ago_goes_first(tmp_path):
    for name, days_ago in [("a", 4), ("b", 3), ("c", 2), ("d", 5), ("a", 1)]:
        used_earlier(tmp_path, name, days_ago)
    cache.trim(tmp_path, 400_000)
    assert kept(tmp_path) == ["a", "b", "c", "d"]
    cache.trim(tmp_path, 250_000)
    assert kept(tmp_path) == ["a", "c"]


def test_a_command_trims_as_it_ends_but_spares_those_that_run(tmp_path):
    used_earlier(tmp_path, "old", 1)
    with command_using(tmp_path, "running") as running:
        command_using(tmp_path, "own", limit_gb=0).communicate()
        assert kept(tmp_path) == ["own", "running"]
        running.kill()
    cache.trim(tmp_path, 0)
    assert kept(tmp_path) == []


def test_only_our_files_are_removed(tmp_path):
    used_earlier(tmp_path, "ours", 1)
    theirs = [tmp_path / name for name in ("a.npy", f"psf/{'0' * 32}/index.npy", "psf/ours/notes.txt")]
    for path in theirs:
        path.parent.mkdir(exist_ok=True)
        path.write_text("mine")
    (tmp_path / "psf" / "ours" / "link").symlink_to(theirs[1].parent)
    cache.trim(tmp_path, 0)
    assert all(path.exists() for path in theirs)
    assert not (tmp_path / "psf" / "ours" / "tables.f32").exists()


@pytest.mark.parametrize("doubt", ["no locks", "another host"])
def test_where_a_lock_proves_nothing_recent_entries_stay(tmp_path, monkeypatch, doubt):
    def refuse(*_, **__):
        raise OSError(errno.ENOLCK, "No locks available")

    if doubt == "no locks":
        monkeypatch.setattr("fcntl.flock", refuse)
    used_earlier(tmp_path, "recent", 1)
    used_earlier(tmp_path, "old", 30)
    if doubt == "another host":
        monkeypatch.setattr(cache.socket, "gethostname", lambda: "elsewhere")
    cache.trim(tmp_path, 0)
    assert kept(tmp_path) == ["recent"]


@pytest.mark.parametrize("limit", ["lots", "-1", "nan"])
def test_a_bad_limit_is_told(tmp_path, monkeypatch, limit):
    monkeypatch.setenv("PLATOFP_CACHE_LIMIT_GB", limit)
    with pytest.raises(PlatofpError, match="number of gigabytes"):
        cache.in_use(tmp_path / "psf" / "a")


def change_a_character(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 3] ^= 1
    path.write_bytes(content)


def put_a_folder_there(path):
    path.unlink()
    path.mkdir()


DAMAGE = [
    change_a_character,
    put_a_folder_there,
    lambda path: path.write_text(""),
    lambda path: path.write_text("[1]"),
]


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_checksum_is_taken_again(tmp_path, monkeypatch, damage):
    monkeypatch.setenv("PLATOFP_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(files, "_REMEMBER_FROM_BYTES", 0)
    (tmp_path / "stars").write_bytes(b"stars")
    files.file_fingerprint(tmp_path / "stars")
    [memo] = (tmp_path / "cache" / "checksums").iterdir()
    damage(memo)
    assert files.file_fingerprint(tmp_path / "stars") == hashlib.sha256(b"stars").hexdigest()


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("name", ["tables.f32", "index.npy", "gallery.npz", "checksums.json"])
def test_damaged_psfs_are_prepared_again(tmp_path, monkeypatch, psf_file, name, damage):
    monkeypatch.setenv("PLATOFP_CACHE_DIR", str(tmp_path / "cache"))
    settings = load_settings({"psf.file": psf_file})
    first = prepare_library(settings, tmp_path / "spare").folder
    content = (first / name).read_bytes()
    damage(first / name)
    again = prepare_library(settings, tmp_path / "spare").folder
    assert (again / name).read_bytes() == content


def test_a_cache_that_cannot_be_written_is_done_without(tmp_path, monkeypatch, psf_file):
    (tmp_path / "cache").write_text("a file, in which not even root can make a folder")
    monkeypatch.setenv("PLATOFP_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(files, "_REMEMBER_FROM_BYTES", 0)
    assert files.file_fingerprint(psf_file) == hashlib.sha256(psf_file.read_bytes()).hexdigest()
    assert len(prepare_library(load_settings({"psf.file": psf_file}), tmp_path / "spare").index()) == 1
