"""Draw the manual's pictures from simulated data. The picture of the report needs Chromium."""

import contextlib
import os
import re
import shutil
import subprocess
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
        is_root = hasattr(os, "geteuid") and os.geteuid() == 0  # Chromium refuses to run its sandbox as root
        flags = ["headless", "disable-background-networking", "disable-component-update", *["no-sandbox"] * is_root]
        flags += ["window-size=1200,1900", "virtual-time-budget=9000", f"screenshot={DOCS / 'report.png'}"]
        subprocess.run(
            ["chromium", *(f"--{flag}" for flag in flags), Path("report.html").resolve().as_uri()], check=True
        )
