from ...interface.greedy import AverageStep as AverageStep
from ...interface.greedy import Step as Step
