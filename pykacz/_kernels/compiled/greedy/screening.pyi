from ...interface.greedy import ScreenedUpdate as ScreenedUpdate
from .ranking import Ranking

class ScreenedRanking(Ranking): ...
