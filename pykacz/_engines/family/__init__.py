"""Methods that are put together from parts: which rows, what step, what follows, and what r is."""
