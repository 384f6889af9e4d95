"""What is asked of a system. The analyses see it only as a `Plant`."""
