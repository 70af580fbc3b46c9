"""Files that a release wrote must open in every later one. The files in saved/ are never regenerated."""

import json
from pathlib import Path

import numpy as np
import pytest

import torchclust as tc

SAVED = Path(__file__).parent / "saved"
EXPECTED = json.loads((SAVED / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_a_fit_of_format_1_opens_whole(name):
    fit, expected = tc.load_fit(SAVED / f"{name}.npz"), EXPECTED[name]
    assert fit.labels_.tolist() == expected["labels"]
    assert np.sum(getattr(fit, expected["result"])) == pytest.approx(expected["sum"], rel=1e-5)
    assert fit.summary().startswith(type(fit).__name__)


def test_a_checkpoint_of_format_1_resumes():
    recording = tc.Recording(np.load(SAVED / "counts.npy"), 0.05)
    fit = tc.MixDPFA(seed=0).fit(recording, resume=SAVED / "mixdpfa.ckpt")
    assert fit.labels_.tolist() == EXPECTED["mixdpfa"]["labels"]
    assert fit.converged_
