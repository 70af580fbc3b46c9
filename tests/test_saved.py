"""Files that a release wrote must open in every later one. The files in saved/ are never regenerated."""

import json
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import torchclust as tc
from tests.helpers import ari

SAVED = Path(__file__).parent / "saved"
EXPECTED = json.loads((SAVED / "expected.json").read_text())
SQUARES = json.loads((SAVED / "expected-mixdpfa.json").read_text())  # sums of squares, as the release gave them


def recording_of(name):
    return tc.Recording(np.load(SAVED / ("counts-graded.npy" if "graded" in name else "counts.npy")), 0.05)


def sum_of_squares(arrays):
    return sum(np.square(array).sum() for array in arrays)


@pytest.mark.parametrize("name", EXPECTED)
def test_a_fit_of_format_1_opens_whole(name):
    fit, expected = tc.load_fit(SAVED / f"{name}.npz"), EXPECTED[name]
    assert fit.labels_.tolist() == expected["labels"]
    assert np.sum(getattr(fit, expected["result"])) == pytest.approx(expected["sum"], rel=1e-5)
    assert fit.summary().startswith(type(fit).__name__)


@pytest.mark.parametrize("name", SQUARES)
def test_a_mixdpfa_fit_of_format_1_gives_the_results_that_it_gave(name):
    fit, recording, expected = tc.load_fit(SAVED / f"{name}.npz"), recording_of(name), dict(SQUARES[name])
    assert fit.score(recording) == pytest.approx(expected.pop("score"), rel=1e-2)
    assert sum_of_squares(fit.transform(recording)) == pytest.approx(expected.pop("transform"), rel=1e-2)
    assert {key: sum_of_squares(getattr(fit, key)) for key in expected} == pytest.approx(expected, rel=1e-5)


@pytest.mark.filterwarnings("ignore:The chains have not mixed")
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("mixdpfa", {}),
        ("mixdpfa-graded", {}),
        ("mixdpfa-amortized", {"inference": "amortized"}),
        ("mixdpfa-mcmc", {"inference": "mcmc", "n_samples": 30, "mcmc": {"warm_up": 5}}),
    ],
)
def test_a_checkpoint_of_format_1_resumes(name, options):
    fit = tc.MixDPFA(seed=0, **options).fit(recording_of(name), resume=SAVED / f"{name}.ckpt")
    # Most of the graded neurons rise and fall too seldom for today's test.
    expected = tc.MixDPFA(seed=0).fit(recording_of(name)).labels_ if "graded" in name else EXPECTED[name]["labels"]
    assert ari(fit.labels_, expected) == 1
    assert fit.converged_ or "mcmc" in name


OTHERS = {
    "dpnssm": (lambda: tc.Recording(np.load(SAVED / "counts-trials.npy"), 0.1), partial(tc.DPnSSM, 0.5), "jump_"),
    "mixplds": (
        lambda: tc.Recording(np.load(SAVED / "counts-coupled.npy"), 0.02),
        partial(tc.MixPLDS, 2),
        "influence_",
    ),
    "focused": (lambda: tc.Waveforms(np.load(SAVED / "waveforms.npy").astype("f4")), tc.FocusedMixture, "templates_"),
}


@pytest.mark.filterwarnings("ignore:The chains have not mixed")
@pytest.mark.parametrize("name", OTHERS)
def test_the_other_families_checkpoints_and_sampled_fits_of_format_1(name):
    read, family, result = OTHERS[name]
    data, sampled = read(), tc.load_fit(SAVED / f"{name}-mcmc.npz")
    assert np.isfinite(getattr(sampled, result)).all() and np.isfinite(sampled.score(data))
    assert sampled.label_samples_.shape[:2] == (2, 6) and "log_density" in sampled.diagnostics_
    assert sampled.to_pyro(data).model().isfinite().all()
    resumed = family(seed=0).fit(data, resume=SAVED / f"{name}.ckpt")
    assert ari(resumed.labels_, sampled.labels_) == 1 and resumed.converged_
    chains = family(seed=0, inference="mcmc", n_samples=12, mcmc={"warm_up": 4})
    assert ari(chains.fit(data, resume=SAVED / f"{name}-mcmc.ckpt").labels_, sampled.labels_) > 0.6


def test_a_new_option_invalidates_checkpoints_only_when_it_is_used():
    class MixDPFA(tc.MixDPFA):
        def get_params(self, deep=True):
            return tc.MixDPFA(seed=0).get_params() | {"bands": self.bands}

        def __init__(self, bands=(1, 2)):
            super().__init__(seed=0)
            self.bands = bands

    assert MixDPFA().fit(recording_of("mixdpfa"), resume=SAVED / "mixdpfa.ckpt").converged_
    with pytest.raises(tc.InputError, match="other options"):
        MixDPFA(bands=(1, 3)).fit(recording_of("mixdpfa"), resume=SAVED / "mixdpfa.ckpt")
