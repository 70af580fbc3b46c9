"""The focused mixture (Wu, Carlson et al., 2012): spike waveforms across sessions."""
