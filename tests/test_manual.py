"""The manual's examples run, its links lead somewhere, and its reference is complete."""

import re
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import BaseEstimator

import torchclust as tc

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.fixture
def session(tmp_path, monkeypatch):
    """The Phy folder that the examples speak of."""
    counts, folder = tc.simulate.populations((5, 5), 300, seed=1)[0].counts, tmp_path / "session" / "phy"
    bins, units = (np.repeat(index.ravel(), counts.T.ravel()) for index in np.indices(counts.T.shape))
    folder.mkdir(parents=True)
    np.save(folder / "spike_times.npy", bins * 1500 + 700)
    np.save(folder / "spike_clusters.npy", units)
    (folder / "params.py").write_text("sample_rate = 30000.0\n")
    monkeypatch.chdir(tmp_path)


@pytest.mark.filterwarnings("ignore:The chains have not mixed")
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_the_examples_run(page, session):
    names = {}
    exec("\n".join(examples(page)), names)
    assert names["fit"].n_clusters_ > 1 if "fit" in names else names["recording"].n_neurons > 1


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_lists_every_public_name():
    names = {name for module in (tc, tc.evaluation, tc.plot, tc.priors, tc.simulate) for name in module.__all__}
    for kind in (tc.Recording, tc.MixDPFA, tc.MixPLDS, tc.DPnSSM, tc.FocusedMixture):
        names |= set(dir(kind)) - set(dir(BaseEstimator))
    listed = set(re.findall(r"`(\w+)`", (ROOT / "docs" / "reference.md").read_text()))
    assert {name for name in names if not name.startswith(("_", "set_"))} <= listed
