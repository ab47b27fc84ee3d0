"""The one home of the decision that a run is over, and of what it may then be called."""
