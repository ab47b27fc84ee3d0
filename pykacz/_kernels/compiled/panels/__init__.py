"""Loops that take many right-hand sides through the rows of A together."""
