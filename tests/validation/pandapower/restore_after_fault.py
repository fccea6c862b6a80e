# check: switched
# close: line 3
from tests.pandapower_cases import faulted_feeder

grid = faulted_feeder()
