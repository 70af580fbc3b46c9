"""What users of Lightning, TensorBoard and Pyro expect."""

import numpy as np
import pyro
import pytest
import torch
import yaml
from pyro.infer import SVI, Trace_ELBO
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from pytorch_lightning.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchclust as tc
from tests.base.cases import CASES, fitted
from torchclust.training import FitModule
from torchclust.training._run import plain_trainer


@pytest.fixture(scope="module")
def recording():
    return tc.simulate.populations((6, 6), bins=900, latent_dim=0, seed=1)[0]


def board(logger):
    events = EventAccumulator(logger.log_dir, {"images": 0}).Reload()
    return events, {tag: {each.step: each.value for each in events.Scalars(tag)} for tag in events.Tags()["scalars"]}


@pytest.mark.filterwarnings("ignore:The chains have not mixed")
@pytest.mark.parametrize("name", ["mixdpfa", "mixplds", "dpnssm", "focused", "mixdpfa-mcmc"])
def test_tensorboard_shows_the_terms_the_stages_the_shares_and_the_raster(name, tmp_path):
    logger = TensorBoardLogger(tmp_path, default_hp_metric=False)
    fit = CASES[name].estimator().fit(CASES[name].simulation()[0], plain_trainer(logger=logger))
    events, scalars = board(logger)
    last = max(scalars["bound"])
    terms = [scalars[f"terms/{term}"][last] for term in ("likelihood", "partition", "divergences")]
    assert sum(terms) == pytest.approx(scalars["bound"][last], rel=1e-5) and max(terms) < 0
    assert 0 < scalars["shares/0"][last] <= 1 and last in scalars["log_likelihood_per_spike"]
    assert len(events.Images("sorted_raster")) > 1 and events.Tensors("stage/text_summary")
    options = yaml.safe_load((tmp_path / "lightning_logs/version_0/hparams.yaml").read_text())
    assert options["model"] == type(fit).__name__ and options["inference"] == fit.inference
    if "mcmc" in name:
        assert min(scalars["log_density/chain_1"]) > last and "r_hat/log_density" in scalars
        assert list(dict.fromkeys(scalars["warming_up"].values())) == [1, 0]


@pytest.mark.filterwarnings("ignore:The fit stopped")
def test_a_checkpoint_loads_and_a_resumed_fit_continues_its_curve(recording, tmp_path):
    estimator = tc.MixDPFA(prior=tc.priors.DirichletProcess(2.0), seed=0)
    stopped = estimator.fit(recording, trainer := plain_trainer(logger=TensorBoardLogger(tmp_path), max_epochs=2))
    labels = stopped.labels_
    trainer.save_checkpoint(path := tmp_path / "a.ckpt")
    assert np.array_equal(estimator.collect(FitModule.load_from_checkpoint(path, data=recording)).labels_, labels)
    with pytest.raises(tc.InputError, match="data=recording"):
        FitModule.load_from_checkpoint(path)
    fit = estimator.fit(recording, plain_trainer(logger=(logger := TensorBoardLogger(tmp_path))), resume=path)
    np.testing.assert_allclose(list(board(logger)[1]["bound"].values()), fit.history_["bound"], rtol=1e-6)


@pytest.mark.parametrize("family", [tc.MixDPFA, tc.MixPLDS])
def test_validation_can_be_watched_and_changes_nothing(family, recording, tmp_path):
    train, hidden = tc.evaluation.hold_out(recording)
    watched = {"monitor": "held_out_bits_per_spike", "mode": "max"}
    best = ModelCheckpoint(tmp_path, **watched)
    trainer = plain_trainer(enable_checkpointing=True, callbacks=[EarlyStopping(patience=50, **watched), best])
    fit = family(seed=0).fit(train, trainer, validation=recording)
    bits = fit.history_["held_out_bits_per_spike"]
    assert bits[-1] == pytest.approx(tc.evaluation.bits_per_spike(recording, fit.rates_, hidden), abs=1e-4)
    assert float(best.best_model_score) == pytest.approx(bits.max()) and bits[-1] > 0.05
    assert fit.bound_ == family(seed=0).fit(train).bound_
    with pytest.raises(tc.InputError, match="hold_out"):
        family().fit(recording, validation=recording)


@pytest.mark.parametrize("prior", ["mfm", "dp", tc.priors.FiniteDirichlet(3)])
@pytest.mark.parametrize("family", [tc.MixDPFA, tc.MixPLDS])
@pytest.mark.long
def test_plain_svi_improves_an_unfitted_pair(family, prior):
    pair = family(latent_dim=1, prior=prior).to_pyro(tc.simulate.populations((3, 3), bins=60, seed=0)[0])

    def guide():
        pyro.module("pair", pair)
        pair.guide()

    with torch.random.fork_rng(devices=[]), pyro.get_param_store().scope():
        torch.manual_seed(0)
        svi = SVI(pair.model, guide, pyro.optim.Adam({"lr": 0.03}), Trace_ELBO())
        losses = [svi.step() for _ in range(60)]
    assert np.isfinite(losses).all() and np.median(losses[-15:]) < np.median(losses[:15])


@pytest.mark.parametrize("family", [tc.MixDPFA, tc.MixPLDS])
def test_a_sampler_without_populations_has_nothing_to_diagnose(family, tmp_path):
    noise = tc.Recording(np.random.default_rng(0).poisson(1, (8, 500)), 0.05)
    family(inference="mcmc", n_samples=10, seed=0).fit(noise).save(tmp_path / "fit.npz")
    fit = tc.load_fit(tmp_path / "fit.npz")
    assert fit.converged_ and fit.diagnostics_ == {} and fit.label_samples_.shape == (2, 5, 8)
    assert not fit.to_arviz().posterior["labels"].values.any()


def test_the_trained_encoder_is_a_copy_that_another_fit_can_take():
    fit = fitted("mixdpfa-amortized")[0]
    encoder = fit.encoder_
    torch.nn.init.zeros_(encoder.trust)
    assert fit.encoder_.trust.abs().min() > 0
    tc.testing.check_encoder(fit.encoder_)
    with pytest.raises(AttributeError, match="amortized"):
        _ = fitted("mixdpfa")[0].encoder_
