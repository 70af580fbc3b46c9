"""The compiled loops of likelihoods and chains, for the CPU. Each has a twin in torch, beside its caller.

Nothing here imports torch, so that one process can compile them while another is still importing it.
"""
