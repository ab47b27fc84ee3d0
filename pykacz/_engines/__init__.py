"""Each method's state during one solve, behind the one interface that the driver knows."""
