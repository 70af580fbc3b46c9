"""Draw docs/populations.png, the README's picture, from simulated data."""

from common import HERE

import torchclust as tc

if __name__ == "__main__":
    recording, _ = tc.simulate.populations((24, 16, 12, 8, 6), seed=0)
    tc.MixDPFA(seed=0).fit(recording).plot().savefig(HERE.parent / "docs" / "populations.png", dpi=70)
