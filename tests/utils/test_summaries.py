import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import ari
from torchclust._utils import summaries

SAMPLES = (
    st.integers(2, 7)
    .flatmap(lambda n: st.lists(st.lists(st.integers(0, 3), min_size=n, max_size=n), min_size=1, max_size=9))
    .map(np.array)
)


@given(SAMPLES)
def test_similarity_and_dahl_match_their_definitions(samples):
    same = samples[:, :, None] == samples[:, None]
    together = summaries.similarity(samples)
    np.testing.assert_allclose(together, same.mean(0))
    losses = ((same - together) ** 2).sum((1, 2))
    assert losses[summaries.dahl(samples, together)] == pytest.approx(losses.min())


@given(st.lists(st.sampled_from(["CA1", "LP", "VISp", "x"]), min_size=1, max_size=20))
def test_renumbering_keeps_the_partition_and_puts_the_largest_first(names):
    labels = summaries.by_size(np.array(names))
    assert ari(names, labels) == 1
    assert (np.diff(np.bincount(labels)) <= 0).all()


def test_consensus_and_membership_see_through_noise_and_label_switching():
    rng, truth = np.random.default_rng(0), np.repeat([0, 1, 2], [8, 6, 4])
    noisy = np.where(rng.random((400, 18)) < 0.15, rng.integers(3, size=(400, 18)), truth)
    samples = np.array([rng.permutation(3)[row] for row in noisy])
    np.testing.assert_array_equal(summaries.consensus(samples), truth)
    assert summaries.membership(samples, truth)[np.arange(18), truth].mean() == pytest.approx(0.9, abs=0.02)
    assert summaries.consensus(samples, 2).max() == 1
