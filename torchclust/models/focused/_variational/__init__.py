"""The variational fit of the focused mixture."""
