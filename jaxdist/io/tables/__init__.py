"""Tables: profiles and measurements in, results and equations out."""
