# check: state
from pandapower import networks

grid = networks.mv_oberrhein()
