# check: state
from pandapower import networks

grid = networks.create_cigre_network_mv()
