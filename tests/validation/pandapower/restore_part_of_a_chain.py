# check: switched
# close: line 3, switch 2, trafo 0
import pandapower as pp

from tests.pandapower_cases import faulted_feeder

grid = faulted_feeder()
busbar, low, further = (pp.create_bus(grid, kv) for kv in (20, 0.4, 0.4))
pp.create_transformer(grid, busbar, low, "0.63 MVA 20/0.4 kV", tap_pos=1)
pp.create_switch(grid, low, 0, "t", closed=False)
pp.create_switch(grid, 2, busbar, "b", closed=False, z_ohm=0.2)
pp.create_switch(grid, low, further, "b", closed=False)
pp.create_loads(grid, [low, further], 0.2)
pp.create_sgen(grid, low, 0.05)
pp.create_shunt(grid, 2, -0.3)
pp.create_gen(grid, further, 0.05)
