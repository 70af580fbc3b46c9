"""What every estimator promises, whatever its model and engine."""

import json
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pyro
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchclust as tc
from tests.base.cases import CASES, fitted
from tests.helpers import ari

pytestmark = [pytest.mark.parametrize("name", CASES), pytest.mark.filterwarnings("ignore:The chains have not mixed")]
QUIET = {"accelerator": "cpu", "enable_progress_bar": False, "enable_model_summary": False}


def results(fit):
    """Every public result of a fit; of an encoder, its weights."""
    return {
        name: [each.tolist() for each in fit.encoder_.parameters()] if name == "encoder_" else getattr(fit, name)
        for name in dir(type(fit))
        if name.endswith("_") and not name.startswith("_") and hasattr(fit, name)
    }


def test_labels_memberships_and_similarities_agree(name):
    fit, _, truth = fitted(name)
    assert ari(truth, fit.labels_) > 0.95
    assert fit.labels_.dtype.kind == "i"
    assert (np.diff(np.bincount(fit.labels_)) <= 0).all()
    assert fit.membership_.shape == (len(truth), fit.n_clusters_)
    np.testing.assert_allclose(fit.membership_.sum(1), 1)
    assert np.mean(fit.membership_.argmax(1) == fit.labels_) > 0.95
    np.testing.assert_allclose(fit.similarity_, fit.similarity_.T)
    np.testing.assert_allclose(np.diag(fit.similarity_), 1)
    assert np.abs(fit.similarity_ - np.equal.outer(fit.labels_, fit.labels_)).mean() < 0.1
    assert fit.to_pandas().cluster.tolist() == fit.labels_.tolist()


def test_a_seed_fixes_the_fit_and_nothing_global_is_touched(name, tmp_path, monkeypatch):
    first, data, _ = fitted(name)
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(123)
    before, random_state = results(first), torch.get_rng_state()
    second = clone(first).fit(data)
    np.testing.assert_equal(results(second), before)
    np.testing.assert_equal(results(first), before)
    assert torch.equal(random_state, torch.get_rng_state())
    assert not list(pyro.get_param_store().keys())
    assert not list(tmp_path.iterdir())


def test_known_labels_are_kept(name):
    _, data, truth = fitted(name)
    names = np.where(truth == truth[0], "CA1", "VISp")
    fit = (
        CASES[name]
        .estimator()
        .set_params(**({"n_clusters": None} if "n_clusters" in CASES[name].estimator().get_params() else {}))
    )
    assert ari(names, fit.fit(data, labels=names).labels_) == 1
    with pytest.raises(tc.InputError, match="one label"):
        fit.fit(data, labels=names[1:])


def test_a_saved_fit_loads_to_equal_results(name, tmp_path):
    fit, data, _ = fitted(name)
    fit.save(tmp_path / "fit.npz")
    loaded = tc.load_fit(tmp_path / "fit.npz")
    assert type(loaded) is type(fit)
    np.testing.assert_equal(results(loaded), results(fit))
    assert loaded.get_params() == fit.get_params()
    assert loaded.summary() == fit.summary()
    assert loaded.score(data) == pytest.approx(fit.score(data))
    assert [path.name for path in tmp_path.iterdir()] == ["fit.npz"]


def test_damaged_and_newer_files_get_a_clear_message(name, tmp_path):
    path = tmp_path / "fit.npz"
    fitted(name)[0].save(path)
    whole, arrays = path.read_bytes(), dict(np.load(path))
    middle = len(whole) // 2
    for damaged in (
        b"",
        whole[:middle],
        whole[:middle] + bytes(b ^ 255 for b in whole[middle : middle + 400]) + whole[middle + 400 :],
    ):
        path.write_bytes(damaged)
        with pytest.raises(tc.InputError, match="damaged"):
            tc.load_fit(path)
    header = json.loads(arrays.pop("header").tobytes()) | {"version": 99}
    np.savez(path, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
    with pytest.raises(tc.InputError, match="Upgrade"):
        tc.load_fit(path)


def test_the_score_prefers_the_true_data_to_scrambled_data(name):
    fit, data, _ = fitted(name)
    rng = np.random.default_rng(0)
    scrambled = (
        tc.Waveforms(rng.permuted(data.array, axis=1), data.sessions)
        if isinstance(data, tc.Waveforms)
        else tc.Recording(rng.permuted(data.counts, axis=-1), data.bin_width)
    )
    assert fit.score(data) > fit.score(scrambled)


def test_the_overview_draws_something_in_every_panel(name):
    figure = fitted(name)[0].plot()
    figure.canvas.draw()
    assert all(ax.has_data() for ax in figure.axes[:4])
    plt.close(figure)


def test_misuse_gets_a_clear_error(name):
    estimator = CASES[name].estimator()
    with pytest.raises(NotFittedError, match="Call fit"):
        _ = estimator.labels_
    with pytest.raises(tc.InputError, match="ndarray"):
        estimator.fit(np.zeros((4, 9)))
    with pytest.raises(tc.InputError, match="inference='exact'"):
        estimator.set_params(inference="exact").fit(fitted(name)[1])


def test_an_own_trainer_logs_stops_early_with_a_warning_and_resumes_to_the_same_answer(name, tmp_path):
    whole, data, _ = fitted(name)
    steps = max(1, len(whole.history_["clusters"]) * 2 // 3)
    epochs = 2 if "amortized" in name else steps  # whose epochs hold gradient steps, which log nothing
    checkpoint = ModelCheckpoint(tmp_path, "last")
    with pytest.warns(tc.ConvergenceWarning):
        part = (
            CASES[name]
            .estimator()
            .fit(data, pl.Trainer(default_root_dir=tmp_path, max_epochs=epochs, callbacks=[checkpoint], **QUIET))
        )
    assert not part.converged_
    assert len(part.labels_) == len(whole.labels_)
    events = EventAccumulator(str(tmp_path / "lightning_logs" / "version_0")).Reload()
    logged = [event.value for event in events.Scalars("clusters")]
    assert len(logged) >= epochs and logged == whole.history_["clusters"][: len(logged)].tolist()
    assert events.Tags()["images"] == ["sorted_raster"]
    np.testing.assert_equal(
        results(CASES[name].estimator().fit(data, resume=checkpoint.best_model_path)), results(whole)
    )
    with pytest.raises(tc.InputError, match="other data or other options"):
        CASES[name].estimator().set_params(seed=5).fit(data, resume=checkpoint.best_model_path)


def test_stopping_after_one_step_still_gives_results(name):
    _, data, truth = fitted(name)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tc.ConvergenceWarning)
        fit = (
            CASES[name]
            .estimator()
            .fit(data, pl.Trainer(max_epochs=1, logger=False, enable_checkpointing=False, **QUIET))
        )
    assert fit.membership_.shape[0] == len(truth)
    assert not fit.converged_
    assert np.isfinite(fit.score(data))
