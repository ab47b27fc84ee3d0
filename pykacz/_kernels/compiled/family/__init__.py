"""The parts of the composed methods (momentum, blocks, REK and the like), and their loop."""
