# check: switched
# close: impedance 0
# refused: impedance 0 differs by direction
import pandapower as pp

from tests.pandapower_cases import two_feeders

grid = two_feeders()
pp.create_impedance(grid, 2, 3, 0.01, 0.01, 1, rtf_pu=0.02, in_service=False)
