# check: state
from pandapower import networks

grid = networks.example_multivoltage()
