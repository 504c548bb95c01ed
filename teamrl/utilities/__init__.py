"""What a team wants: a concave function `f(mu, reward)` of its own (states, A) occupancy."""

from teamrl.utilities.builtin import Capped, Entropy, Imitation, Linear, MeanVariance
from teamrl.utilities.checking import check
from teamrl.utilities.functions import Team

__all__ = ["Capped", "Entropy", "Imitation", "Linear", "MeanVariance", "Team", "check"]
