"""Hostile and oversized input, full disks and kills. All of it happens in the test's own folder."""

import errno
import gzip
import io
import os
import struct
import subprocess
import sys
import tarfile
import tracemalloc
import zipfile
from contextlib import contextmanager

import pytest

from enmap_nb import open_product
from enmap_nb.errors import OutputError
from enmap_nb.formats import archives, find_products, publish, scratch, write_product
from enmap_nb.formats.parameters import OutputParameters
from testbed import ROOT
from tests.formats.helpers import contents, make_tile, one, refused

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs signals and resource limits")


@contextmanager
def within_megabytes(limit):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < limit * 1e6
    finally:
        tracemalloc.stop()


def entry(name, **fields):
    info = tarfile.TarInfo(name)
    for key, value in fields.items():
        setattr(info, key, value)
    return info


@pytest.fixture
def own_scratch(tmp_path, monkeypatch):
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setenv("ENMAP_NB_SCRATCH_OF_RUN", str(folder))
    return folder


@pytest.mark.parametrize("kind", ["zip", "tar"])
@pytest.mark.parametrize(
    "name", ["../../escaped", "a/../../../escaped", "..\\..\\escaped", "{}/escaped", "C:escaped"]
)
def test_archives_cannot_write_outside(tmp_path, own_scratch, kind, name):
    path, name = tmp_path / f"order.{kind}", name.format(tmp_path)
    if kind == "zip":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr(name, "x")
    else:
        with tarfile.open(path, "w") as archive:
            archive.addfile(entry(name, size=1), io.BytesIO(b"x"))
    with refused(path, "outside"):
        find_products(path)
    assert not list(tmp_path.rglob("*escaped"))


def test_links_in_a_tar_are_not_followed(tmp_path, own_scratch):
    (tmp_path / "private").mkdir()
    with tarfile.open(tmp_path / "order.tar", "w") as archive:
        archive.addfile(entry("link", type=tarfile.SYMTYPE, linkname=str(tmp_path / "private")))
        archive.addfile(entry("link/file", size=1), io.BytesIO(b"x"))
    assert find_products(tmp_path / "order.tar") == []
    assert not list((tmp_path / "private").iterdir())


@pytest.mark.parametrize("name", ["order.zip", "order.tar", "order.tar.gz"])
@pytest.mark.parametrize("keep", [0, 700, 1536, 1600, 2800])
def test_a_cut_off_download(tmp_path, name, keep):
    path = tmp_path / name
    with (
        zipfile.ZipFile(path, "w")
        if name.endswith("zip")
        else tarfile.open(path, "w:" + "gz" * ("gz" in name)) as archive
    ):
        for number in range(4):
            (tmp_path / "part").write_bytes(os.urandom(1000))
            (archive.write if name.endswith("zip") else archive.add)(tmp_path / "part", f"part{number}")
    path.write_bytes(path.read_bytes()[:keep])
    with refused(path, "cut off", "Download"):
        find_products(path)


def test_a_bad_archive_need_not_hide_the_other_products_of_a_folder(tmp_path):
    write_product(make_tile(), tmp_path / "good")
    (tmp_path / "bad.zip").write_bytes(b"PK")
    with refused("bad.zip", "cut off"):
        find_products(tmp_path)
    reported = []
    assert len(find_products(tmp_path, lambda path, error: reported.append(path.name))) == 1
    assert reported == ["bad.zip"]


def test_too_many_members(tmp_path):
    with zipfile.ZipFile(tmp_path / "many.zip", "w") as archive:
        for number in range(archives.MAX_MEMBERS + 1):
            archive.writestr(str(number), "")
    with within_megabytes(2), refused("many.zip", "members"):
        find_products(tmp_path / "many.zip")


def test_too_deep(tmp_path):
    content = b"x"
    for name in ("file", "3.zip", "2.zip", "1.zip"):
        with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
            archive.writestr(name, content)
        content = buffer.getvalue()
    (tmp_path / "deep.zip").write_bytes(content)
    with refused("deep.zip", "nests"):
        find_products(tmp_path / "deep.zip")


def test_a_zip_that_unpacks_to_too_much(tmp_path):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("inner.zip", bytes(1000))
    content = bytearray(buffer.getvalue())
    struct.pack_into("<I", content, content.index(b"PK\1\2") + 24, 4 * 10**9)
    (tmp_path / "bomb.zip").write_bytes(content)
    with within_megabytes(2), refused("bomb.zip", "times its size"):
        find_products(tmp_path / "bomb.zip")


@pytest.mark.parametrize(
    ("kind", "words"), [(tarfile.REGTYPE, "more than 16 GB"), (tarfile.GNUTYPE_LONGNAME, "oversized")]
)
def test_a_tar_that_claims_a_giant_member(tmp_path, kind, words):
    header = entry("giant", size=10**12, type=kind).tobuf(tarfile.GNU_FORMAT)
    (tmp_path / "bomb.tgz").write_bytes(gzip.compress(header + bytes(10**6)))
    with within_megabytes(5), refused("bomb.tgz", words):
        find_products(tmp_path / "bomb.tgz")


def test_giant_dimensions(tmp_path):
    (tmp_path / "cube.img").write_bytes(bytes(8))
    fields = "samples = 2000000\nlines = 2000000\nbands = 224\ndata type = 4\ninterleave = bsq"
    (tmp_path / "cube.hdr").write_text(f"ENVI\n{fields}\n")
    with within_megabytes(5), refused("cube.hdr", "limit"):
        open_product(tmp_path)


@pytest.mark.parametrize("definition", ['"aaaaaaaaaa"', 'SYSTEM "file://{}"'])
def test_xml_entities_are_off(tmp_path, definition):
    (tmp_path / "private").write_text("L1B")
    xml = one(write_product(make_tile(), tmp_path / "out"), "METADATA.XML")
    doctype = f"<!DOCTYPE level_X [<!ENTITY e {definition.format(tmp_path / 'private')}>]>"
    xml.write_text(xml.read_text().replace("<level_X>", f"{doctype}<level_X><a>&e;</a>"))
    with refused(xml.name, "entities"):
        open_product(xml)


@contextmanager
def files_of_at_most(size):
    """Writing past this size fails as it does on a full disk."""
    import resource

    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@posix_only
@pytest.mark.parametrize(
    ("container", "size"), [("geotiff", 500), ("geotiff", 5000), ("geotiff", 20_000), ("netcdf", 20_000)]
)
def test_a_write_that_fails_harms_nothing(tmp_path, container, size):
    folder = write_product(make_tile("L2A"), tmp_path / "out")
    before = contents(tmp_path)
    with refused(folder, "Free some space", kind=OutputError), files_of_at_most(size):
        write_product(make_tile("L2A", number=2), folder, OutputParameters(format=container), replace=True)
    assert contents(tmp_path) == before


def test_too_little_space_is_known_before_computing(tmp_path, monkeypatch):
    usage = publish.shutil.disk_usage(tmp_path)._replace(free=10)
    monkeypatch.setattr(publish.shutil, "disk_usage", lambda _: usage)
    with refused("MB are free", kind=OutputError):
        write_product(make_tile(), tmp_path / "out")


def test_a_folder_that_may_not_be_written(tmp_path, monkeypatch):
    def deny(*_, **__):  # Rights do not bind the superuser, so they are not set for real.
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(scratch.tempfile, "mkdtemp", deny)
    with refused(tmp_path / "out", "Permission denied", "may write to", kind=OutputError):
        write_product(make_tile(), tmp_path / "out")


# Forks a writer for each step of the write, which kills itself there, and looks at what is left.
KILLER = """
import os, signal, sys
from pathlib import Path
import dask
from enmap_nb.formats import find_products, publish, write_product
from enmap_nb.formats.enmap import containers, metadata_writer
from enmap_nb.formats.raster import streaming
from tests.formats.helpers import contents, make_tile

dask.config.set(scheduler="synchronous")
root = Path(sys.argv[1])
new = contents(write_product(make_tile(number=2), root / "new"))
folder = write_product(make_tile(), root / "out" / "001")
old = contents(folder)
steps = [(streaming, "allocate"), (streaming.Target, "_write"), (containers, "describe"),
         (metadata_writer, "save"), (publish, "_move_into_place"), (publish, "_exchange")]
for owner, name in steps:
    original = getattr(owner, name)
    def die(*arguments, **options):
        if name != "_move_into_place":
            original(*arguments, **options)
        os.kill(os.getpid(), signal.SIGKILL)
    if (child := os.fork()) == 0:
        setattr(owner, name, die)
        write_product(make_tile(number=2), folder, replace=True)
        os._exit(0)
    assert os.waitpid(child, 0)[1] == signal.SIGKILL, name
    assert len(find_products(root / "out")) == 1, name
    assert contents(folder) == old or (name == "_exchange" and contents(folder) == new), name
write_product(make_tile(number=2), folder, replace=True)
assert contents(folder) == new and os.listdir(root / "out") == ["001"]
"""


@posix_only
def test_a_killed_writer_leaves_the_old_or_the_new_product(tmp_path):
    subprocess.run([sys.executable, "-c", KILLER, tmp_path], cwd=ROOT, check=True)


def test_a_replacement_cut_between_its_two_renames_is_undone(tmp_path, monkeypatch):
    monkeypatch.setattr(publish, "_exchange", lambda *_: False)
    write_product(make_tile(), tmp_path / "out").rename(tmp_path / ".out.previous")
    with refused("exists", kind=OutputError):
        write_product(make_tile(number=2), tmp_path / "out")
    assert open_product(tmp_path).attrs["tile"] == 1
    write_product(make_tile(number=2), tmp_path / "out", replace=True)
    assert open_product(tmp_path).attrs["tile"] == 2
    assert list(tmp_path.iterdir()) == [tmp_path / "out"]


def test_of_two_writers_into_one_folder_the_second_is_refused(tmp_path):
    def overtake(stored):
        write_product(make_tile(number=2), tmp_path / "out")
        return stored

    with refused("exists", kind=OutputError):
        write_product(make_tile(), tmp_path / "out", review=overtake)
    assert open_product(tmp_path).attrs["tile"] == 2


def test_scratch_space_is_shared_with_children_and_removed(tmp_path):
    inner = "from enmap_nb.formats import scratch; print(scratch.cached('key', {}))"
    child = f"import subprocess, sys; subprocess.run([sys.executable, '-c', {inner.format('None')!r}])"
    outer = f"{inner.format('lambda folder: None')}; {child}"
    settings = {key: value for key, value in os.environ.items() if not key.startswith(scratch.VARIABLE)}
    printed = subprocess.check_output(
        [sys.executable, "-c", outer], env=settings | {scratch.VARIABLE: str(tmp_path)}, text=True
    )
    first, second = printed.splitlines()
    assert first == second and first.startswith(str(tmp_path))
    assert not list(tmp_path.iterdir())
