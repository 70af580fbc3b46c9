"""Markov chain samplers, as torch modules. They run on the CPU."""
