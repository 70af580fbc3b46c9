"""The test of recurring dependence, on which both population families rest. It uses no model and no random numbers."""
