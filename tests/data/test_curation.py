"""The latest verdict and the latest revision count, in whichever folder or file they lie."""

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io

from tests.data.made import BINNED, EVENTS, OWNERS, TIMES, TRACES, table, told
from torchclust import InputError, load
from torchclust.data._labels import settled


def alf(folder, owners=OWNERS):
    folder.mkdir(parents=True, exist_ok=True)
    np.save(folder / "spikes.times.npy", TIMES)
    np.save(folder / "spikes.clusters.npy", owners)
    return folder


def test_alf_annotations_areas_and_phys_tables(tmp_path):
    np.save(alf(tmp_path) / "clusters._phy_annotation.npy", [[3.0], [1], [2], [0]])
    np.save(tmp_path / "clusters.peakChannel.npy", [[2.0], [1], [1], [2]])
    table(tmp_path / "channels.brainLocation.tsv", "ccf_dv\tallen_ontology", [1, 2], ["LP", "CA1"], mark="\t")
    recording = load(tmp_path, 1.0)
    assert recording.unit_ids.tolist() == [0, 2] and recording.metadata["area"].tolist() == ["CA1", "LP"]
    table(tmp_path / "cluster_group.tsv", "cluster_id\tgroup", [0, 1, 9], ["noise", "good", "good"], mark="\t")
    assert load(tmp_path, 1.0).unit_ids.tolist() == [1]
    alf(tmp_path, np.where(OWNERS > 1, 9, OWNERS))  # merged in Phy
    assert load(tmp_path, 1.0).unit_ids.tolist() == [1, 9]


def test_alf_revisions(tmp_path):
    probe = alf(tmp_path / "alf" / "probe00")
    np.save(probe / "clusters.depths.npy", np.arange(4.0))
    alf(probe / "#2024-05-06#", OWNERS // 2)
    for place, onset in (("", 1.0), ("#2025-03-03#", 9.0), ("#2024-01-01#", 5.0)):
        (tmp_path / "alf" / place).mkdir(exist_ok=True)
        pd.DataFrame({"stimOn_times": [onset]}).to_parquet(tmp_path / "alf" / place / "_ibl_trials.table.pqt")
    recording = load(probe, 1.0, events="stimOn_times", window=(0, 1))
    assert recording.counts.ravel().tolist() == [BINNED[0][9] + BINNED[1][9], BINNED[2][9] + BINNED[3][9]]
    assert not recording.metadata and "#2025-03-03#" in told(recording) and "#2024-05-06#" in told(recording)


@pytest.mark.parametrize("name", ["rat.{kind}.{group}", "rat.{group}.{kind}"])
def test_neuroscope_folders(tmp_path, name):
    """One group has only features. Beside them lie a pair of all groups, a Mac's hidden files, and events."""
    samples = (TIMES * 20_000).round()
    for group, kind in ((1, "res"), (2, "fet")):
        own = group - 1 == OWNERS // 2
        np.savetxt(tmp_path / name.format(kind="clu", group=group), np.r_[2, OWNERS[own] % 2 + 2], fmt="%d")
        values, header = (samples[own], "") if kind == "res" else (np.c_[-samples[own], samples[own]], "2")
        np.savetxt(tmp_path / name.format(kind=kind, group=group), values, fmt="%d", header=header, comments="")
    np.savetxt(tmp_path / "rat.res", samples, fmt="%d")
    np.savetxt(tmp_path / "rat.clu", np.r_[4, OWNERS + 2], fmt="%d")
    (tmp_path / "._rat.res.1").write_bytes(b"\0\5\x16\7")
    (tmp_path / "rat.xml").write_text("<p><acquisitionSystem><samplingRate>2e4</samplingRate></acquisitionSystem></p>")
    (events := tmp_path / "rat.cue.evt").write_text("5000\ttone on\n5500\ttone off\n")
    recording = load(tmp_path, 1.0, stop=20)
    assert recording.counts.tolist() == BINNED and "Left out rat.clu" in told(recording)
    cut = load(tmp_path, 1.0, events=f"{events}:tone on", window=(0, 1))
    assert cut.counts.ravel().tolist() == [row[5] for row in BINNED]
    with pytest.raises(InputError, match="tone off, tone on"):
        load(tmp_path, 1.0, events=events, window=(0, 1))


def test_suite2p_after_curation(tmp_path):
    cells, around = TRACES + 90, TRACES[::-1] + 40
    cells[1] = 0
    options = {"fs": 10.0, "extraction": {"neuropil_coefficient": 0.4}}
    scipy.io.savemat(tmp_path / "Fall.mat", {"F": cells, "Fneu": around, "iscell": np.ones((8, 2)), "ops": options})
    np.save(tmp_path / "iscell.npy", np.c_[np.arange(8) < 3, np.ones(8)])
    for source in (tmp_path, tmp_path / "Fall.mat"):
        recording = load(source)
        assert recording.observed.all(1).tolist() == [True, False, True] and "zero throughout" in told(recording)
        np.testing.assert_allclose(recording.counts[2], (cells - 0.4 * around)[2], rtol=1e-5)


def test_caimans_verdicts_by_hand(tmp_path):
    with h5py.File(tmp_path / "a.hdf5", "w") as file:
        file["params/data/fr"], file["estimates/S"], file["estimates/idx_components"] = 10.0, EVENTS, [0, 1, 2]
        file["estimates/accepted_list"], file["estimates/rejected_list"] = [6], [1]
    assert load(tmp_path / "a.hdf5").unit_ids.tolist() == [0, 2, 6]


def test_a_curation_outranks_a_copy_of_the_sorters_label():
    columns, notes = settled({"quality": np.array(["good", "mua"]), "group": np.array(["noise", "good"])})
    assert columns["quality"].tolist() == ["noise", "good"] and columns["stated_quality"][0] == "good" and notes
