"""The deterministic fit of DPnSSM."""
