from ...interface.greedy import GreedyRule as GreedyRule
