from ...interface.greedy import CalledRule as CalledRule
from ...interface.greedy import GreedyRule as GreedyRule
