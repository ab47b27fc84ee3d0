from ...interface.sweeps import BelowQuantile as BelowQuantile
from ...interface.sweeps import Drawn as Drawn
from ...interface.sweeps import InTurn as InTurn
from ...interface.sweeps import LargestOfSample as LargestOfSample
from ...interface.sweeps import RowResiduals as RowResiduals
from ...interface.sweeps import RowRule as RowRule
from ...interface.sweeps import Sweeper as Sweeper
