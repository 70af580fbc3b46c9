import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

matplotlib.use("Agg")
os.environ["TORCHCLUST_QUIET"] = "1"
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def recordings():
    """A folder of real recordings, which are not part of the project."""
    folder = Path(os.environ.get("TORCHCLUST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("no real recordings; TORCHCLUST_DATA names their folder")
    return folder


def pytest_collection_modifyitems(items):
    """Of a test that runs under every engine, the cases with a sampler are long."""
    for item in items:
        if "mcmc" in item.name.partition("[")[2]:
            item.add_marker(pytest.mark.long)
