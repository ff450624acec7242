"""The modes of a body of revolution, found from its wall by finite elements."""
