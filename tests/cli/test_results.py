"""No result is taken for another's, mixed with another, or written elsewhere."""

import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import torchclust as tc
from tests.models.mixdpfa import cases
from torchclust._cli import fitting
from torchclust._cli.folder import Folder, locked
from torchclust._cli.main import run

FIT = ["fit", "a.npy", "--bin-width", "0.05", "--out", "out"]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    root = tmp_path_factory.mktemp("finished")
    for name, size in (("a", 6), ("b", 7)):
        np.save(root / f"{name}.npy", cases.separate(0, (size,), 200, 0.5, smoothness=(2, 3))[0])
    assert run(["fit", str(root / "a.npy"), "--bin-width", "0.05", "--out", str(root / "out")]) == 0
    return root


@pytest.fixture(autouse=True)
def _copy(finished, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(finished, tmp_path / "copy"))


def neurons():
    return len(tc.load_fit("out/fit.npz").labels_)


@pytest.mark.parametrize("has_origin", [True, False])
def test_resume_takes_only_its_own_result_for_complete(capsys, has_origin):
    if not has_origin:  # as earlier releases wrote it
        tc.load_fit("out/fit.npz").save("out/fit.npz", overwrite=True)
    assert run([*FIT, "--resume"]) == 0 and "complete already" in capsys.readouterr().out
    assert run([*FIT, "--resume", "--options.n_clusters", "2"]) == 2 and "options" in capsys.readouterr().err
    assert run([*FIT, "--resume", "--stop", "9"]) == 2 and "other data" in capsys.readouterr().err
    Path("b.npy").replace("a.npy")
    assert run([*FIT, "--resume"]) == 2 and neurons() == 6
    assert run([*FIT, "--resume", "--overwrite"]) == 0 and neurons() == 7
    Path("a.npy").unlink()
    assert run([*FIT, "--resume"]) == 0


@pytest.mark.parametrize("name", ["fit.npz", "report.html", "checkpoint.ckpt"])
def test_resume_mends_what_is_damaged(name):
    Path("out", name).write_bytes(b"" if name == "report.html" else b"PK")
    assert run([*FIT, "--resume"]) == 0 and neurons() == 6
    assert Path("out/report.html").stat().st_size and not Path("out/checkpoint.ckpt").exists()


def test_an_overwrite_that_fails_late_leaves_nothing_of_the_old_result_beside_the_new(monkeypatch):
    Path("out/activity.nwb").touch()
    with monkeypatch.context() as patch:
        patch.setattr("torchclust.base._export.write_table", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
        assert run(["fit", "b.npy", *FIT[2:], "--overwrite"]) == 130
    assert neurons() == 7 and {path.name for path in Path("out").glob("*.*")} <= {"fit.npz", "checkpoint.ckpt"}
    assert run([*FIT, "--resume"]) == 2


def test_two_jobs_cannot_share_a_folder(capsys, monkeypatch):
    with locked(Path("out")):
        assert run([*FIT, "--overwrite"]) == 2 and "Another job is writing" in capsys.readouterr().err
    check = Folder.check

    def overtaken(self, *arguments):
        check(self, *arguments)
        shutil.copytree("out", "new")

    monkeypatch.setattr(fitting.Folder, "check", overtaken)
    assert run(["fit", "b.npy", *FIT[2:4], "--out", "new"]) == 2 and "has just written" in capsys.readouterr().err
    assert len(tc.load_fit("new/fit.npz").labels_) == 6


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_odd_file_names_stay_within_the_folder(capfd):
    names = "...npy", os.fsdecode(b"m\xe4rz.npy")
    for name in names:
        shutil.copy("a.npy", name)
    assert run(["fit", *names, "--bin-width", "0.05", "--out", "deep/out"]) == 0
    assert sorted(path.parent.name for path in Path("deep").rglob("fit.npz")) == ["input", "m_rz"]
    assert "m_rz/report.html" in Path("deep/out/index.html").read_text()
