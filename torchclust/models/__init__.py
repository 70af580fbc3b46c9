"""One Pyro model and guide per family, and the values of their parameters."""
