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
    # Most of the graded neurons rise and fall too seldom for today's test.
    expected = tc.MixDPFA(**case["options"]).fit(data_of(case)).labels_ if "graded" in name else case["labels"]
    assert ari(fit.labels_, expected) > (0.6 if is_sampled else 0.9) and (fit.converged_ or is_sampled)


LAST = SAVED.with_name("2-last")


def last_recording():
    return tc.Recording(np.load(LAST / "counts.npz")["counts"], 0.05)


def test_a_fit_with_second_members_keeps_every_result_also_when_saved_again(tmp_path):
    tc.load_fit(LAST / "mixdpfa.npz").save(tmp_path / "again.npz")
    expected = np.load(LAST / "expected.npz")
    for fit in map(tc.load_fit, (LAST / "mixdpfa.npz", tmp_path / "again.npz")):
        for name in (name for name in expected if name.endswith("_")):
            found = np.asarray(getattr(fit, name), float)
            found = found[..., ::10] if name in ("rates_", "activity_", "shared_latents_") else found
            np.testing.assert_allclose(found, expected[name], rtol=1e-3, atol=1e-4, err_msg=name)
        kinds = [line for line in str(expected["summary"]).split("\n") if line.startswith("Population")]
        assert kinds and all(line in fit.summary() for line in kinds)
        assert fit.score(last_recording()) == pytest.approx(float(expected["score"]), rel=0.05)
        assert ((fit.distinct_labels_ < 0) == fit.independent_).all()


@pytest.mark.parametrize("name", ["mixdpfa-screened", "mixdpfa-searching", "mixplds-scouting"])
def test_a_search_that_was_stopped_midway_ends_as_a_new_one_does(name):
    model = tc.MixDPFA if name.startswith("mixdpfa") else tc.MixPLDS
    resumed = model(seed=0).fit(last_recording(), resume=LAST / f"{name}.ckpt")
    assert resumed.converged_ and ari(resumed.labels_, model(seed=0).fit(last_recording()).labels_) > 0.8
