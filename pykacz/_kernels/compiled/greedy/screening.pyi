from ...interface.greedy import ScreenedUpdate as ScreenedUpdate
