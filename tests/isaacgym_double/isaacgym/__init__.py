"""A stand-in for Isaac Gym that refuses what the documented API forbids, and steps MuJoCo behind it.

It has only the calls that the worker needs, so any other call fails too. It is valid Python 3.8.
"""

import sys

if "torch" in sys.modules:
    raise ImportError("PyTorch was imported before isaacgym modules.")

print("Importing the Isaac Gym double, which talks on standard output as the real one does")
