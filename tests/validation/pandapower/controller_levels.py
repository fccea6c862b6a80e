# check: controls 0.3 1
from pandapower import control

from tests.pandapower_cases import regulated_feeder

grid = regulated_feeder()
control.DiscreteTapControl(grid, 1, 1.03, 1.045, level=0)
control.DiscreteTapControl(grid, 0, 1.01, 1.03, level=1)
