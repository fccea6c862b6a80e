"""A feeder as an environment for reinforcement learning."""
