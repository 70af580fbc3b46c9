"""The compiled twins of the sweep and of the sampler's labels, for the CPU."""
