"""What the features on top of the core share: a checked A and objective, and ways to use them."""
