"""Stochastic gradients on windows, with an encoder in the guide."""
