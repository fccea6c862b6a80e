# check: switched
# close: switch 0
import pandapower as pp

from tests.pandapower_cases import two_feeders

grid = two_feeders()
pp.create_switch(grid, 2, 3, "b", closed=False, z_ohm=0.1)
