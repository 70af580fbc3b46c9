"""The compiled loops that the CPU runs in mixDPFA's fit. Each has a twin in torch, beside its caller.

Nothing here imports torch, so that ``ahead`` can compile them while another process is still importing it.
"""
