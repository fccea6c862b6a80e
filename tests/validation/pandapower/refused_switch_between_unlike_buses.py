# check: switched
# close: switch 0
# refused: switch 0 joins buses of unlike
import pandapower as pp

from tests.pandapower_cases import two_feeders

grid = two_feeders()
grid.bus.loc[3, "vn_kv"] = 21
pp.create_switch(grid, 2, 3, "b", closed=False)
