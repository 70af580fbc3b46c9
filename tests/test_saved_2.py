"""Fits and checkpoints of format 2, as its first release wrote them. The files in saved/2 are never regenerated."""

import json
from pathlib import Path

import numpy as np
import pytest

import torchclust as tc
from tests.helpers import ari

SAVED = Path(__file__).parent / "saved" / "2"
CASES = json.loads((SAVED / "cases.json").read_text())


def data_of(case):
    arrays = dict(np.load(SAVED / f"data-{case['data']}.npz"))
    if case["data"] == "waveforms":
        return tc.Waveforms(**arrays)
    return (tc.Recording.from_activity if case["data"] == "calcium" else tc.Recording)(
        arrays.pop("counts"), float(arrays.pop("bin_width")), **arrays
    )


def sum_of_squares(value):
    return float(sum(np.nansum(np.square(part, dtype=float)) for part in (value if np.iterable(value) else [value])))


@pytest.mark.parametrize("name", CASES)
def test_a_fit_gives_the_results_that_it_gave(name):
    fit, case = tc.load_fit(SAVED / f"{name}.npz"), CASES[name]
    assert fit.labels_.tolist() == case["labels"] and fit.summary().startswith(case["model"])
    assert {key: sum_of_squares(getattr(fit, key)) for key in case["squares"]} == pytest.approx(
        case["squares"], rel=1e-3
    )
    assert fit.score(data_of(case)) == pytest.approx(case["score"], rel=1e-2)


@pytest.mark.filterwarnings("ignore:The chains have not mixed")
@pytest.mark.parametrize("name", CASES)
def test_a_checkpoint_resumes(name):
    case = CASES[name]
    fit = getattr(tc, case["model"])(**case["options"]).fit(data_of(case), resume=SAVED / f"{name}.ckpt")
    is_sampled = "mcmc" in name  # other processors draw other samples
    assert ari(fit.labels_, case["labels"]) > (0.6 if is_sampled else 0.9) and (fit.converged_ or is_sampled)
