"""State a problem as a sum of terms, and solve it with any algorithm that fits."""

from connectofilter.solvers.algorithms.cutting.capra import Spark, capra, spark
from connectofilter.solvers.algorithms.cutting.cut_pursuit import cut_pursuit
from connectofilter.solvers.algorithms.cutting.cutting_plane import Cut, cutting_plane
from connectofilter.solvers.algorithms.cutting.kelley import kelley
from connectofilter.solvers.algorithms.gradient.dual_gradient import dual_projected_gradient
from connectofilter.solvers.algorithms.gradient.fista import fista
from connectofilter.solvers.algorithms.gradient.forward_backward import forward_backward
from connectofilter.solvers.algorithms.gradient.primal_dual import primal_dual
from connectofilter.solvers.algorithms.gradient.screening import screened_fista
from connectofilter.solvers.algorithms.gradient.working_set import working_set
from connectofilter.solvers.algorithms.nonconvex.exchange import (
    GroupSearch,
    Margins,
    Rival,
    exchange,
)
from connectofilter.solvers.algorithms.nonconvex.lasry_lions import lasry_lions
from connectofilter.solvers.algorithms.nonconvex.reweighting import reweighting
from connectofilter.solvers.algorithms.splitting.admm import admm
from connectofilter.solvers.algorithms.splitting.chambolle_pock import chambolle_pock
from connectofilter.solvers.algorithms.splitting.condat_vu import condat_vu
from connectofilter.solvers.algorithms.splitting.consensus import consensus_splitting
from connectofilter.solvers.algorithms.splitting.douglas_rachford import douglas_rachford
from connectofilter.solvers.algorithms.splitting.generalised_forward_backward import (
    generalised_forward_backward,
)
from connectofilter.solvers.algorithms.splitting.pocs import pocs
from connectofilter.solvers.algorithms.splitting.product_douglas_rachford import (
    product_douglas_rachford,
)
from connectofilter.solvers.algorithms.splitting.proximal_point import proximal_point
from connectofilter.solvers.algorithms.splitting.stochastic import stochastic_splitting
from connectofilter.solvers.driver import Check, ConvergenceWarning, Result, SolverResult, Stopping
from connectofilter.solvers.losses.cone import ConeLoss
from connectofilter.solvers.losses.logistic import Logistic
from connectofilter.solvers.losses.smooth import DataTerm, LeastSquares
from connectofilter.solvers.minimize import minimize, suitable_solvers
from connectofilter.solvers.penalties.anchored import Anchored
from connectofilter.solvers.penalties.closed_form import (
    Box,
    BoxConstraint,
    Conjugate,
    Constraint,
    ElasticNet,
    Ridge,
    Simplex,
)
from connectofilter.solvers.penalties.composed import Composed, OverlappingGroups
from connectofilter.solvers.penalties.graph import Graph, GraphTV, IsotropicTV, Laplacian
from connectofilter.solvers.penalties.groups import L2, GroupNorm, SparseGroup, TreeNorm
from connectofilter.solvers.penalties.nonconvex import L0, Binary, GroupL0, LogPenalty
from connectofilter.solvers.penalties.norms import L1, NonNegative
from connectofilter.solvers.strength import max_strength
from connectofilter.solvers.terms import MismatchError, Penalty, Term

__all__ = [
    "L0",
    "L1",
    "L2",
    "Anchored",
    "Binary",
    "Box",
    "BoxConstraint",
    "Check",
    "Composed",
    "ConeLoss",
    "Conjugate",
    "Constraint",
    "ConvergenceWarning",
    "Cut",
    "DataTerm",
    "ElasticNet",
    "Graph",
    "GraphTV",
    "GroupL0",
    "GroupNorm",
    "GroupSearch",
    "IsotropicTV",
    "Laplacian",
    "LeastSquares",
    "LogPenalty",
    "Logistic",
    "Margins",
    "MismatchError",
    "NonNegative",
    "OverlappingGroups",
    "Penalty",
    "Result",
    "Ridge",
    "Rival",
    "Simplex",
    "SolverResult",
    "Spark",
    "SparseGroup",
    "Stopping",
    "Term",
    "TreeNorm",
    "admm",
    "capra",
    "chambolle_pock",
    "condat_vu",
    "consensus_splitting",
    "cut_pursuit",
    "cutting_plane",
    "douglas_rachford",
    "dual_projected_gradient",
    "exchange",
    "fista",
    "forward_backward",
    "generalised_forward_backward",
    "kelley",
    "lasry_lions",
    "max_strength",
    "minimize",
    "pocs",
    "primal_dual",
    "product_douglas_rachford",
    "proximal_point",
    "reweighting",
    "screened_fista",
    "spark",
    "stochastic_splitting",
    "suitable_solvers",
    "working_set",
]
