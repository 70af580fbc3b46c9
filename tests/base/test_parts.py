"""A user's parts and estimators: saving without pickle, samplers, and training runs of one's own."""

import importlib

import numpy as np
import pytest
import pytorch_lightning as pl
from pytorch_lightning.callbacks import LambdaCallback, ModelCheckpoint

import torchclust as tc
from tests.base.cases import CASES, fitted
from tests.base.test_contract import QUIET, results
from tests.parts import Discounted, Flicker, Gated, Smoother
from torchclust._utils import parts

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not mixed")


@pytest.fixture
def recording(monkeypatch):
    importlib.import_module("torchclust.models._loading")  # the families must register before the copy is made
    monkeypatch.setattr(parts, "_REGISTERED", dict(parts._REGISTERED))
    return CASES["mixdpfa"].simulation()[0]


def trainer(**options):
    return pl.Trainer(**{"max_epochs": -1, "logger": False, "enable_checkpointing": False, **QUIET, **options})


def test_what_is_not_registered_is_refused_by_name_until_it_is(recording, tmp_path):
    class Wide(tc.priors.DirichletProcess):
        pass

    class Mine(tc.MixDPFA):
        def __init__(self, prior="dp", note="a"):
            super().__init__(prior=prior, seed=0)
            self.note = note

    fit = Mine(Wide(2.0), note="b").fit(recording)
    fit.save(tmp_path / "fit.npz")
    for kind in Wide, Mine:
        with pytest.raises(tc.InputError, match=f"{kind.__name__} is not a registered.*@torchclust.register"):
            tc.load_fit(tmp_path / "fit.npz")
        tc.register(kind)
    loaded = tc.load_fit(tmp_path / "fit.npz")
    assert type(loaded) is Mine and type(loaded.prior) is Wide and loaded.get_params() == fit.get_params()
    np.testing.assert_equal(results(loaded), results(fit))


def test_a_name_belongs_to_one_class(recording, tmp_path):
    impostor = type("MixDPFA", (tc.MixDPFA,), {})
    fit = impostor(seed=0).fit(recording)
    for action in lambda: tc.register(impostor), lambda: fit.save(tmp_path / "fit.npz"):
        with pytest.raises(tc.InputError, match="The name MixDPFA belongs to"):
            action()
    tc.register(name="OurMixDPFA")(impostor)
    fit.save(tmp_path / "fit.npz")
    assert type(tc.load_fit(tmp_path / "fit.npz")) is impostor


def test_a_registered_part_can_be_named_or_described_as_in_a_config(recording):
    fits = [
        tc.MixDPFA(prior=prior, seed=0).fit(recording)
        for prior in (Discounted(0.2), {"kind": "Discounted", "discount": 0.2}, "Discounted")
    ]
    assert fits[0].bound_ == fits[1].bound_ != fits[2].bound_


class Hoarding(Discounted):
    def __init__(self, shape=0.4):
        self.discount = shape


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"likelihood": Gated}, "Give an instance"),
        ({"likelihood": Discounted()}, "Use one of 'auto', 'poisson'"),
        ({"dynamics": "brownian"}, "Use one of 'ar1'"),
        ({"encoder": Smoother()}, "inference='amortized'"),
        ({"sampler": Flicker()}, "inference='mcmc'"),
        ({"prior": Hoarding()}, "Store it as self.shape"),
        ({"sampler": Flicker(print), "inference": "mcmc"}, "cannot be saved"),
        ({"likelihood": Gated(), "mcmc": {"marginal": "poisson-gamma"}}, "built-in likelihoods"),
    ],
)
def test_misused_parts_get_a_clear_error(recording, options, message):
    with pytest.raises(tc.InputError, match=message):
        tc.MixDPFA(**options).fit(recording)


@pytest.mark.parametrize("name", ["mixdpfa", "mixplds", "dpnssm", "focused"])
@pytest.mark.long
def test_a_users_sampler_gets_chains_diagnostics_checkpoints_and_saving(name, tmp_path):
    variational, data, _ = fitted(name)
    options = {"inference": "mcmc", "sampler": Flicker(0.25), "n_samples": 800}
    estimator = CASES[name].estimator().set_params(**options)
    checkpoint = ModelCheckpoint(tmp_path, "last")
    with pytest.warns(tc.ConvergenceWarning):
        estimator.fit(data, trainer(max_epochs=20, enable_checkpointing=True, callbacks=[checkpoint]))
    estimator.fit(data, resume=checkpoint.best_model_path).save(tmp_path / "fit.npz")
    fit = tc.load_fit(tmp_path / "fit.npz")
    np.testing.assert_equal(results(fit), results(CASES[name].estimator().set_params(**options).fit(data)))
    np.testing.assert_array_equal(fit.labels_, variational.labels_)
    assert fit.membership_[0].max() == pytest.approx(0.75, abs=0.06)
    assert fit.converged_ and fit.label_samples_.shape[:2] == (2, 400) and fit.diagnostics_["log_density"]["ess"] > 400


@pytest.mark.parametrize("name", CASES)
def test_build_train_and_collect_are_fit(name, monkeypatch):
    whole, data, _ = fitted(name)
    estimator = CASES[name].estimator()
    module, datamodule = estimator.build(data)
    assert isinstance(module, tc.training.FitModule) and isinstance(datamodule, pl.LightningDataModule)
    assert module.stage in ("test", "scout", "propose", "search")  # even a sampler's start has yet to run
    with pytest.raises(tc.InputError, match="has not been trained"):
        estimator.collect(module)
    trainer().fit(module, datamodule=datamodule)
    np.testing.assert_equal(results(estimator.collect(module)), results(whole))
    with pytest.raises(tc.InputError, match="other options"):
        estimator.set_params(seed=1).collect(module)


def test_a_module_refuses_other_data(recording):
    other = tc.Recording(recording.counts[:, ::-1], recording.bin_width)
    with pytest.raises(tc.InputError, match="built for other data"):
        trainer().fit(tc.MixDPFA().build(recording)[0], datamodule=tc.MixDPFA().build(other)[1])


@pytest.mark.parametrize("name", ["mixdpfa-amortized", "mixdpfa-mcmc", "mixplds-mcmc", "dpnssm-mcmc", "focused-mcmc"])
def test_time_limits_and_checkpoints_cover_the_search_and_a_samplers_start(name, tmp_path):
    whole, data, _ = fitted(name)
    stages = []
    watch = LambdaCallback(on_train_batch_start=lambda _, module, *batch: stages.append(module.stage))
    with pytest.warns(tc.ConvergenceWarning):
        assert len(CASES[name].estimator().fit(data, trainer(max_time={"seconds": 0})).history_["clusters"]) == 1
    limited = trainer(max_steps=1, callbacks=[watch])
    with pytest.warns(tc.ConvergenceWarning):
        part = CASES[name].estimator().fit(data, limited)
    assert stages in (["test"], ["scout"], ["propose"], ["search"]) and len(part.history_["clusters"]) == 1
    limited.save_checkpoint(tmp_path / "early.ckpt")
    resumed = CASES[name].estimator().fit(data, resume=tmp_path / "early.ckpt")
    np.testing.assert_equal(results(resumed), results(whole))


def test_a_run_without_a_seed_resumes_under_ones_own_trainer(recording, tmp_path):
    estimator, first = tc.MixDPFA(), trainer(max_epochs=2)
    first.fit(*estimator.build(recording))
    first.save_checkpoint(path := tmp_path / "early.ckpt")
    with pytest.raises(tc.InputError, match="resume=path"):
        trainer().fit(*estimator.build(recording), ckpt_path=path)
    module, datamodule = estimator.build(recording, resume=path)
    trainer().fit(module, datamodule, ckpt_path=path)
    assert estimator.collect(module).converged_
