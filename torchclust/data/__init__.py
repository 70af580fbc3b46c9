"""Recordings and waveforms, and reading them from files."""
