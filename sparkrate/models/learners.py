"""The learners, by the name that a candidate's `learner` has."""

from sparkrate.models.fitter import Fitter
from sparkrate.models.interface import Learner
from sparkrate.models.trees.learner import TreeLearner

LEARNERS: dict[str, type[Learner]] = {"linear": Fitter, "boosted_trees": TreeLearner}
