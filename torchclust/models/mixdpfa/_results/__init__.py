"""From a fitted state to what users read."""
