from ...interface.family import ChangeKeeper as ChangeKeeper
from ...interface.family import ColumnKeeper as ColumnKeeper
from ...interface.family import Equations as Equations
from ...interface.family import FittedEquations as FittedEquations
from ...interface.family import GramKeeper as GramKeeper
from ...interface.family import Inequalities as Inequalities
from ...interface.family import Keeper as Keeper
