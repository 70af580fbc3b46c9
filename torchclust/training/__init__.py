"""Lightning modules and callbacks, and the call that runs them."""
