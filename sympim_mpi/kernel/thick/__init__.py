"""The step in a thick cavity, and the fields that it reads."""
