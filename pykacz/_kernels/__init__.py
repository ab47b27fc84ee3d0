"""The inner loops: one interface, and a compiled and a NumPy backend that implement it."""
