"""Recordings, waveforms, binning, and one reader per format."""
