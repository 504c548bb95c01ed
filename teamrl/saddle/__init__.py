"""Affinely constrained multi-block saddle point problems, and first-order methods for them.

After Zhang, Wang, Hong and Zhang, arXiv 2109.14212. See docs/saddle.md.
"""

from teamrl.saddle.admm import SEGADMM, SSGADMM, PerBlock, ProxADMM
from teamrl.saddle.applications import group_game, minimisation, stage_game, team_rl
from teamrl.saddle.blocks import Block
from teamrl.saddle.coupling import Coupling
from teamrl.saddle.driver import Solution, solve
from teamrl.saddle.egmm import EGMM
from teamrl.saddle.parameters import Grid
from teamrl.saddle.problem import Problem
from teamrl.saddle.sets import Ball, Box, ConvexSet, Orthant, SecondOrderCone, Simplex
from teamrl.saddle.state import State
from teamrl.saddle.terms import L1, Quadratic, Term

__all__ = [
    "EGMM",
    "L1",
    "SEGADMM",
    "SSGADMM",
    "Ball",
    "Block",
    "Box",
    "ConvexSet",
    "Coupling",
    "Grid",
    "Orthant",
    "PerBlock",
    "Problem",
    "ProxADMM",
    "Quadratic",
    "SecondOrderCone",
    "Simplex",
    "Solution",
    "State",
    "Term",
    "group_game",
    "minimisation",
    "solve",
    "stage_game",
    "team_rl",
]
