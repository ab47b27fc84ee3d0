"""What r is, how it is kept, what follows a step, and the loop that combines them."""
