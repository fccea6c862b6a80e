# check: controls 0.1 0.6 1.3
# moves: trafo 0, trafo 1, trafo3w 0
from pandapower import control

from tests.pandapower_cases import tapped_grid

grid = tapped_grid(looped=True)
control.DiscreteTapControl(grid, 0, 1.0, 1.02)
control.ContinuousTapControl(grid, 1, 1.0, tol=1e-9)
control.DiscreteTapControl(grid, 0, 1.01, 1.03, side="mv", element="trafo3w")
