"""Controls that act: what they sense, their rules, and the state that they come to rest in."""
