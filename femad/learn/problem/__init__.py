"""What a fit minimises, and the reduced model that stands in for it between solves."""
