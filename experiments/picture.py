"""Draw the manual's pictures from simulated data: the README's, and the tutorial's by running it."""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

from common import HERE

import torchclust as tc

DOCS = HERE.parent / "docs"

if __name__ == "__main__":
    recording, _ = tc.simulate.populations((24, 16, 12, 8, 6), seed=0)
    tc.MixDPFA(seed=0).fit(recording).plot().savefig(DOCS / "populations.png", dpi=70)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("\n".join(re.findall(r"```python\n(.*?)```", (DOCS / "tutorial.md").read_text(), re.DOTALL)), {})
        for picture in Path().glob("tutorial-*.png"):
            shutil.copy(picture, DOCS)
