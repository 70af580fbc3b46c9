"""The four classes that users hold, and their saved form."""
