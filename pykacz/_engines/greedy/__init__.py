"""The methods that choose their rows from the whole residual."""
