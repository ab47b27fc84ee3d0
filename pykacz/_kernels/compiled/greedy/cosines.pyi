from ...interface.greedy import Cosines as Cosines
from ...interface.greedy import CosineUpdate as CosineUpdate
from .ranking import Ranking

class CosineRanking(Ranking): ...
