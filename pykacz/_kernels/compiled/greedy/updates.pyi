from ...interface.greedy import ColumnUpdate as ColumnUpdate
from ...interface.greedy import GramUpdate as GramUpdate
from ...interface.greedy import ResidualUpdate as ResidualUpdate
