"""From the caller's arguments to clean problems, and back from their results. Read `entry.py`, then `pipeline.py`."""
