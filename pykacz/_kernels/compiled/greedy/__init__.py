"""Which rows, what step and how r is kept, and the loop that combines them."""
