# check: state
from pandapower import networks

grid = networks.case33bw()
