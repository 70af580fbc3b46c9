import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchclust import DataWarning, InputError, Recording, Waveforms
from torchclust.data import _counts as counts_module
from torchclust.data._counts import Counts

GOOD = np.arange(24).reshape(3, 8) % 4


def changed(value):
    counts = GOOD.astype(float)
    counts[1, 5] = value
    return counts


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((changed(-1), 0.1), r"-1.0 at row 1 \(unit 1\), bin 5"),
        ((np.stack([GOOD, changed(np.inf)]), 0.1), "inf at trial 1, row 1"),
        ((np.zeros((0, 5)), 0.1), "empty"),
        (([], 0.1), "shape"),
        ((np.zeros(5), 0.1), r"shape \(5,\)"),
        (([GOOD, GOOD[:2]], 0.1), "Trial 1"),
        (([[1, 2], [3]], 0.1), "differ in length"),
        (([["a", "b"]], 0.1), "real numbers"),
        ((np.full((2, 3), np.nan), 0.1), "No bin is observed"),
        ((GOOD, 0), "bin_width"),
        ((GOOD, 0.1, np.ones((3, 7), bool)), "same shape"),
        ((GOOD, 0.1, GOOD), "true and false"),
        ((GOOD, 0.1, None, [1, 1, 2]), "occurs twice"),
        ((GOOD, 0.1, None, [1, 2]), "one id per neuron"),
    ],
)
def test_bad_input_is_refused_with_its_cause(arguments, message):
    with pytest.raises(InputError, match=message):
        Recording(*arguments)


def test_every_way_of_marking_missing_data_is_the_same():
    observed = ~np.isnan(changed(np.nan))
    ways = [
        (changed(np.nan), None),
        (changed(-7), observed),
        (np.ma.array(changed(np.inf), mask=~observed), None),
        (torch.tensor(changed(np.nan)), None),
    ]
    for counts, mask in ways:
        recording = Recording(counts, 0.1, mask)
        np.testing.assert_array_equal(recording.observed, observed)
        np.testing.assert_array_equal(Counts(recording).read(slice(None), slice(0, 8))[0], changed(0))


def test_a_matrix_that_looks_transposed_is_kept_with_a_warning():
    with pytest.warns(DataWarning, match="8 rows .* 3 columns"):
        assert Recording(GOOD.T, 0.1).n_neurons == 8


def test_counts_come_back_in_their_own_form_and_uncopied(tmp_path):
    np.save(tmp_path / "counts.npy", GOOD)
    assert isinstance(Recording(np.load(tmp_path / "counts.npy", mmap_mode="r"), 0.1).counts, np.memmap)
    assert [trial.shape for trial in Recording([GOOD, GOOD[:, :1]], 0.1).observed] == [(3, 8), (3, 1)]


@given(st.lists(st.integers(1, 30), min_size=1, max_size=4), st.integers(0, 99))
def test_reading_in_chunks_gives_the_resident_values(lengths, seed):
    rng = np.random.default_rng(seed)
    trials = [np.where(rng.random((1, n)) < 0.2, np.nan, rng.poisson(2, (1, n))) for n in lengths]
    trials[0][0, 0] = 1
    resident = Counts(Recording(trials, 0.1))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(counts_module, "RESIDENT_CELLS", 0)
        streamed = Counts(resident.recording)
    span = slice(*sorted(rng.choice(resident.n_bins + 1, 2, replace=False)))
    torch.testing.assert_close(streamed.read(slice(None), span)[0], resident.read(slice(None), span)[0])
    assert float(streamed.tally[1][0] @ streamed.tally[0]) == np.nansum(np.hstack(trials))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.zeros(9),), "shape"),
        ((np.full((3, 8, 2), np.inf),), "Spike 0 is infinite"),
        ((np.zeros((3, 8, 2)), [0, 1]), "sessions"),
        ((np.zeros((4, 2, 900)),), "limits"),
    ],
)
def test_bad_waveforms_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Waveforms(*arguments)
