"""One reader per format. Each returns ``Spikes``, ``Binned`` or ``Waveforms``, and none unpickles anything."""
