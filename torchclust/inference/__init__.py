"""What the variational engines share: stepping, guides, stick-breaking, and encoders."""

from torchclust.inference._encoder import Encoder, Readout, Window

__all__ = ["Encoder", "Readout", "Window"]
