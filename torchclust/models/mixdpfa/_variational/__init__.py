"""The variational fit of mixDPFA."""
