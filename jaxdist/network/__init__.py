"""What a feeder is: its buses, branches, ports and switches."""
