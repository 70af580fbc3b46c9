"""The variational fit of mixPLDS."""
