"""What a feeder is: its data, its tree order and its switches."""
