"""The methods that go through the rows and keep no residual."""
