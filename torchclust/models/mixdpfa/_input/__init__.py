"""Changes to the input and to the test's null, with which the one method answers other questions."""
