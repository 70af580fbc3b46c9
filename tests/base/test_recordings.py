"""What the three models of spike counts do with awkward recordings, and where their results go."""

import csv

import numpy as np
import pytest

import torchclust as tc
from tests.base.cases import fitted
from torchclust import simulate

pytestmark = pytest.mark.filterwarnings("ignore::torchclust.DataWarning")
MAKERS = {
    "mixdpfa": lambda: tc.MixDPFA(seed=0),
    "mixplds": lambda: tc.MixPLDS(seed=0),
    "dpnssm": lambda: tc.DPnSSM(1.0, spike_resolution=1e-3),
}


@pytest.fixture(params=MAKERS)
def make(request):
    return MAKERS[request.param]


@pytest.fixture(scope="module")
def counts():
    return simulate.populations((4, 4), 131, seed=0)[0].counts.astype(float)


def test_ragged_trials_give_the_same_fit_as_a_list_or_padded(make, counts):
    trials = np.split(counts, [50, 130], axis=1)
    padded = np.stack([np.pad(trial, ((0, 0), (0, 80 - trial.shape[1])), constant_values=np.nan) for trial in trials])
    first, second = (make().fit(tc.Recording(form, 0.5)) for form in (trials, padded))
    assert first.bound_ == second.bound_
    assert [trial.shape[1] for trial in first.rates_] == [50, 80, 1]
    assert second.rates_.shape == padded.shape
    assert np.isfinite(second.rates_).all()
    for ragged, full in zip(first.rates_, second.rates_, strict=True):
        np.testing.assert_allclose(ragged, full[:, : ragged.shape[1]], rtol=1e-4)


def test_unobserved_values_have_no_effect(make, counts):
    observed = np.random.default_rng(0).random(counts.shape) > 0.2
    first, second = (
        make().fit(tc.Recording(np.where(observed, counts, filler), 0.5, observed)) for filler in (0, -1e9)
    )
    assert first.bound_ == second.bound_


def awkward(kind, counts):
    odd = np.zeros((4, counts.shape[1]))
    odd[1, 7], odd[2], odd[3, 60] = 1, 2, 500
    return {
        "odd": np.vstack([odd, counts[:1], counts]),
        "one neuron": counts[:1],
        "two": counts[:2],
        "wide": np.tile(counts[:, :6], (3, 1)),
        "unobserved neuron": np.vstack([counts, np.nan * odd[:1]]),
    }[kind]


@pytest.mark.parametrize("kind", ["odd", "one neuron", "two", "wide", "unobserved neuron"])
def test_awkward_recordings_give_a_finite_fit(make, counts, kind):
    recording = tc.Recording(awkward(kind, counts), 0.5)
    fit = make().fit(recording)
    assert len(fit.labels_) == recording.n_neurons
    assert np.isfinite([fit.bound_, *fit.rates_.ravel(), *fit.membership_.ravel()]).all()
    assert fit.summary()


@pytest.mark.parametrize("tiny", [np.ones((1, 2)), np.zeros((3, 50))])
def test_a_recording_that_is_too_small_is_refused(make, tiny):
    with pytest.raises(tc.InputError, match="too small"):
        make().fit(tc.Recording(tiny, 0.5))


def test_results_go_to_pandas_phy_and_pynapple(counts, tmp_path):
    ids, area = [0, 7, 412, 3, 4, 5, 6, 99], list("AABBCCDD")
    fit = tc.MixDPFA(seed=0).fit(tc.Recording(counts, 0.05, unit_ids=ids, metadata={"area": area}))
    assert fit.to_pandas()[["unit_id", "area"]].to_dict("list") == {"unit_id": ids, "area": area}
    with fit.to_phy(tmp_path).open() as file:
        assert {int(row["cluster_id"]): int(row["population"]) for row in csv.DictReader(file, delimiter="\t")} == dict(
            zip(ids, fit.labels_, strict=True)
        )
    with pytest.raises(tc.InputError, match="exists already"):
        fit.to_phy(tmp_path)
    pytest.importorskip("pynapple")
    frames = fit.to_pynapple()
    np.testing.assert_allclose(frames["rates"].loc[412].values, fit.rates_[2] / 0.05, rtol=1e-5)
    np.testing.assert_allclose(frames["latents"].t[:2], [0.025, 0.075])


def test_plots_draw_into_the_axes_they_are_given():
    import matplotlib.pyplot as plt

    fit = fitted("mixdpfa")[0]
    figure, axes = plt.subplots(4)
    assert tc.plot.against(fit, np.linspace(0, 900, 12), axes[0]) is axes[0]
    tc.plot.against(fit, ["$a", "b"] * 6, axes[1])
    tc.plot.convergence(fit, axes[2])
    tc.plot.comparison(tc.evaluation.compare_fits(fit, fit), axes[3])
    figure.canvas.draw()
    assert len(axes[0].collections[0].get_offsets()) == sum(int(text.get_text()) for text in axes[1].texts) == 12
    np.testing.assert_array_equal(axes[2].lines[0].get_ydata(), fit.history_["bound"])
    assert "1.00" in axes[3].get_title()
    plt.close(figure)
