"""Vector primitives, compiled once for each instruction set."""
