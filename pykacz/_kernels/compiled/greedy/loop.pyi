from ...interface.greedy import Greedy as Greedy
