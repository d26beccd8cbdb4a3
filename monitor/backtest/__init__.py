"""Compares what restart policies cost, on a simulated fleet or on recorded history.

`environment.py` has the loop that runs one policy against one environment. The environments are in
`fleet.py` (simulated) and `replay.py` (recorded). A new policy is a function in `policies.py`, and
a line in its `POLICIES`.
"""
