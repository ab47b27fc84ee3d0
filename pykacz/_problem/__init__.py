"""The checked problem, which engines ask for products, rows and abilities."""
