"""What a number stands for.

Each is a number, list, NumPy array or pandas column going in, and a float array from then on.
"""

from typing import Any

from jax import Array
from typing_extensions import TypeAliasType

Real = TypeAliasType("Real", Array | Any)
# In years from today.
Time = TypeAliasType("Time", Array | Any)
# A count of even dates, a list of times, or None for every instant.
Schedule = TypeAliasType("Schedule", Array | Any)
# In the currency of the spot: a price of the asset, a strike or a barrier.
Level = TypeAliasType("Level", Array | Any)
# An amount that does not grow with the spot.
Cash = TypeAliasType("Cash", Array | Any)
# Continuously compounded, as a decimal.
Rate = TypeAliasType("Rate", Array | Any)
# For a year, as a decimal: 0.2 is 20%.
Volatility = TypeAliasType("Volatility", Array | Any)
# The square of a volatility.
Variance = TypeAliasType("Variance", Array | Any)
Correlation = TypeAliasType("Correlation", Array | Any)
# The rate of mean reversion, for a year.
Speed = TypeAliasType("Speed", Array | Any)
# The expected number of jumps in a year.
Intensity = TypeAliasType("Intensity", Array | Any)
# True for a call and False for a put, stored as 1.0 or -1.0.
CallOrPut = TypeAliasType("CallOrPut", Array | Any)
