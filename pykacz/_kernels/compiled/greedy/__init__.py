"""The greedy methods: row selection, steps, updates of r, and the loop that combines them."""
