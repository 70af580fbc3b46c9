"""Priors over latent paths."""
