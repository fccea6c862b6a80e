# check: controls 0.3 1
import pandapower as pp
from pandapower import control

from tests.pandapower_cases import regulated_feeder

grid = regulated_feeder()
for _ in range(2):
    pp.create_transformer(grid, 0, 1, "25 MVA 110/20 kV", in_service=False)
control.DiscreteTapControl(grid, 0, 1.01, 1.03)
control.DiscreteTapControl(grid, 2, 1.01, 1.03)
control.ContinuousTapControl(grid, 3, 1.05)
