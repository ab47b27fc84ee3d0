"""The methods that minimise the objective, whether or not the system is consistent."""
