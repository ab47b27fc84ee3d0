"""Vector primitives such as dot and axpy, compiled once for each instruction set."""
