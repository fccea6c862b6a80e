# check: controls 0.3 1
from pandapower import control

from tests.pandapower_cases import regulated_feeder

grid = regulated_feeder()
control.DiscreteTapControl(grid, 1, 1.03, 1.045, level=0)
control.ContinuousTapControl(grid, 0, 1.02, tol=1e-9, level=1)
