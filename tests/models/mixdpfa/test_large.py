"""Work out of core."""

import tracemalloc

import numpy as np
import pytest
import torch

from tests.helpers import ari
from tests.models.mixdpfa import cases
from torchclust import InputError, MixDPFA, Recording, load_fit, simulate
from torchclust.data._store import Store


@pytest.mark.parametrize("inference", ["variational", "amortized"])
@pytest.mark.parametrize("source", ["map", "spikes"])
def test_out_of_core_fits_never_hold_the_whole_matrix(inference, source, tmp_path, monkeypatch):
    recording, truth = simulate.populations((10, 10), 8000, baseline=-1, seed=0)
    reference = MixDPFA(seed=0, n_shared=0).fit(recording, labels=truth) if inference == "variational" else None
    for name, value in {
        "data._counts.RESIDENT_CELLS": 30_000,
        "data._counts._CHUNK_CELLS": 20_000,
        "data._store._CELLS_PER_READ": 20_000,
        "data._mapped._LARGE": 0,
        "_dependence.spectra._TILE_CELLS": 30_000,
        "data._mapped._PAGE": 4096,
    }.items():
        monkeypatch.setattr(f"torchclust.{name}", value)
    monkeypatch.setattr("torchclust.models.mixdpfa._search.excerpt._BINS", (1200, 1200))
    if source == "map":
        np.save(tmp_path / "counts.npy", recording.counts)
        data = Recording(np.load(tmp_path / "counts.npy", mmap_mode="r"), 0.05)
    else:
        units, bins = (np.repeat(index.ravel(), recording.counts.ravel()) for index in np.indices((20, 8000)))
        data = Recording.from_spike_times((bins + 0.5) * 0.05, units, 0.05, stop=400)
    sizes, fetch = [], Store._fetch
    monkeypatch.setattr(Store, "_fetch", lambda *arguments: sizes.append((result := fetch(*arguments)).size) or result)
    fit = MixDPFA(inference=inference, n_shared=0, seed=0).fit(data)
    assert ari(truth, fit.labels_) == 1
    assert max(sizes) < 45_000
    assert fit.latents_[0].shape[1] == 8000
    assert np.corrcoef(fit.rates_.sum(0), recording.counts.sum(0))[0, 1] > 0.75
    if reference is not None:
        assert fit.bound_ == pytest.approx(reference.bound_, rel=1e-3)


def test_latents_of_new_data_are_found_where_rates_leap():
    rng = np.random.default_rng(0)
    path = 2.0 * simulate._curves(rng, 1, 1200, 1.0)[0].clip(-2, 2)
    counts = rng.poisson(np.exp(path), (12, 1200))
    fit = MixDPFA(1, 0, 0, "poisson", seed=0).fit(Recording(counts[:, :600], 0.05))
    assert np.corrcoef(fit.transform(Recording(counts[:, 600:], 0.05))[0][0], path[600:])[0, 1] > 0.98


def test_work_that_cannot_fit_in_memory_is_refused_at_once(monkeypatch):
    monkeypatch.setattr("torchclust._utils.memory.available", lambda: 1000)
    tracemalloc.start()
    with pytest.raises(InputError, match=r"needs about .* GiB.*Widen the bins"):
        MixDPFA().fit(simulate.populations((8, 7), 900, seed=0)[0])
    assert tracemalloc.get_traced_memory()[1] < 5e6
    tracemalloc.stop()


def test_two_threads_give_the_fit_that_one_gives(monkeypatch):
    monkeypatch.setattr("torchclust.data._counts._CHUNK_CELLS", 10_000)
    monkeypatch.setattr("torchclust.models.mixdpfa._variational.tensors._TILE", 16)
    counts = cases.side_by_side(cases.ring(0, 4, 8, bins=800), cases.separate(0, (6, 5), 800))[0]
    fits, before = [], torch.get_num_threads()
    for threads in (1, 2):
        torch.set_num_threads(threads)
        fits.append(cases.fit(counts))
    torch.set_num_threads(before)
    np.testing.assert_array_equal(fits[0].labels_, fits[1].labels_)
    assert fits[0].bound_ == fits[1].bound_


def test_a_saved_fit_holds_no_moments_and_opens_as_it_was(tmp_path):
    counts = cases.side_by_side(cases.ring(0, 3, 6, bins=900), cases.loners(0, "wandering", 3, 900))[0]
    fit = cases.fit(counts)
    fit.save(tmp_path / "fit.npz")
    opened = load_fit(tmp_path / "fit.npz")
    np.testing.assert_array_equal(opened.rates_, fit.rates_)
    np.testing.assert_array_equal(opened.latent_bands()[0], fit.latent_bands()[0])
    with np.load(tmp_path / "fit.npz") as stored:
        of_factors = [array for array in stored.values() if array.shape[:3] == (1, 900, fit.n_shared_)]
    assert sum(array.nbytes for array in of_factors) == 4 * 900 * (fit.n_shared_ + fit.n_shared_**2)
