from ...interface.greedy import BlockStep as BlockStep
