"""Small files that declare far more than they hold. Each is opened in a process with little memory and time."""

import io
import itertools
import json
import struct
import subprocess
import sys
import zipfile
import zlib

import h5py
import numpy as np
import pytest

from tests.data.made import COUNTS, OWNERS, TIMES

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce the cap on memory")

OPEN_ALL = """
import json, resource, signal, sys
import matio, openpyxl, psutil, torchclust as tc
tc.load, tc.load_fit
room = psutil.Process().memory_info().vms + (1 << 30)
resource.setrlimit(resource.RLIMIT_AS, (room, room))
said = {}
for path in sys.argv[1:]:
    signal.setitimer(signal.ITIMER_PROF, 20)  # of the processor's time; the signal ends the process
    try:
        said[path] = repr(tc.load_fit(path) if path == "fit.npz" else tc.load(path, 1.0))
    except tc.InputError as error:
        said[path] = str(error)
print(json.dumps(said))
"""


def workbook(path, value):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in [("unit", "time"), *zip(OWNERS.tolist(), TIMES.tolist(), strict=True)]:
        book.active.append(row)
    book.active["XFD1048576"] = value
    book.save(path)


def matlab(path, depth, shape=(1, 1)):
    """Cells within cells, around an empty matrix."""
    head = struct.pack("<4I2I2i2H4s", 6, 8, 1, 0, 5, 8, *shape, 1, 1, b"c")
    levels = (struct.pack("<2I", 14, 48 * level) + head for level in range(depth, 0, -1))
    packed = zlib.compress(b"".join(levels) + struct.pack("<2I", 14, 0))
    path.write_bytes(
        b"MATLAB 5.0 MAT-file".ljust(116) + bytes(8) + b"\0\1IM" + struct.pack("<2I", 15, len(packed)) + packed
    )


def forged(path, name):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**3)})
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(f"{name}.npy", header.getvalue())


def test_each_is_read_or_refused_within_the_caps(tmp_path):
    workbook(tmp_path / "space.xlsx", " ")
    workbook(tmp_path / "stray.xlsx", "x")
    matlab(tmp_path / "shallow.mat", 3)
    matlab(tmp_path / "deep.mat", 100_000)
    matlab(tmp_path / "wide.mat", 1, (30_000, 30_000))
    forged(tmp_path / "fit.npz", "header")
    forged(tmp_path / "forged.npz", "counts")
    for name in ("hollow.h5", "beside.h5"):
        with h5py.File(tmp_path / name, "w") as file:
            file.create_dataset("spikes", (50_000, 10**8), "u1", chunks=(100, 100))
            if name == "beside.h5":
                file["counts"] = COUNTS
    with h5py.File(tmp_path / "linked.h5", "w") as file:
        groups = [file.create_group(f"g{level}") for level in range(80)]
        for upper, lower in itertools.pairwise(groups):
            upper["a"] = upper["b"] = upper["c"] = lower
    expected = {
        "space.xlsx": "4 neurons",
        "stray.xlsx": "Row 1048576",
        "shallow.mat": "Nothing in",
        "deep.mat": "more than 64 deep",
        "wide.mat": "more cells than it holds",
        "fit.npz": "is damaged, or is not",
        "forged.npz": "more values than it holds",
        "hollow.h5": "2,000 times the file's size",
        "beside.h5": "5 neurons",
        "linked.h5": "Nothing in",
    }
    done = subprocess.run([sys.executable, "-c", OPEN_ALL, *expected], cwd=tmp_path, capture_output=True, check=True)
    said = json.loads(done.stdout)
    assert {name: words if words in said[name] else said[name] for name, words in expected.items()} == expected
