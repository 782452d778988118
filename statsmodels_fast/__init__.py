"""The Lin-Ying additive hazards model and FAST screening, for statsmodels.

Importing this package adds ``linying`` to ``statsmodels.formula.api``.
"""

import statsmodels.formula.api as _smf

from . import simulate
from .inputs.genotype_sets import open_genotypes
from .inputs.genotypes import Genotypes
from .inputs.surv import Surv
from .linying.check_results import CheckResults
from .linying.constancy import ConstancyResults
from .linying.debiased import DebiasedResults
from .linying.margins import MargeffResults
from .linying.model import LinYingHazards
from .linying.path_results import PathResults
from .linying.regularized import RegularizedResults
from .linying.results import LinYingResults
from .linying.varying import VaryingResults
from .messages import DataWarning
from .penalized.penalties import SCAD, ElasticNet
from .penalized.tuning import CV, PBIC
from .prediction.intervals import PredictionResults
from .prediction.results import RecalibratedResults
from .prediction.score_sheet import ScoreSheet
from .resampling.external import validate
from .resampling.splitting import multi_split
from .resampling.splitting_results import MultiSplitResults
from .resampling.stability import StabilityResults, stability_selection
from .resampling.validation import cross_validate
from .resampling.validation_results import ValidationResults
from .saving import moved as _moved
from .scanning.results import ScanResults
from .scanning.scan import fast_scan
from .screening.interactions import InteractionResults, fast_interactions
from .screening.sis import fast_sis
from .screening.sis_results import SISResults
from .selection.isis import fast_isis
from .selection.isis_results import ISISResults
from .selection.signature import SignatureResults, fast_signature
from .selection.stepwise import Stepwise

__version__ = "0.3.0"

__all__ = [
    "CV",
    "PBIC",
    "SCAD",
    "CheckResults",
    "ConstancyResults",
    "DataWarning",
    "DebiasedResults",
    "ElasticNet",
    "Genotypes",
    "ISISResults",
    "InteractionResults",
    "LinYingHazards",
    "LinYingResults",
    "MargeffResults",
    "MultiSplitResults",
    "PathResults",
    "PredictionResults",
    "RecalibratedResults",
    "RegularizedResults",
    "SISResults",
    "ScanResults",
    "ScoreSheet",
    "SignatureResults",
    "StabilityResults",
    "Stepwise",
    "Surv",
    "ValidationResults",
    "VaryingResults",
    "cross_validate",
    "fast_interactions",
    "fast_isis",
    "fast_scan",
    "fast_signature",
    "fast_sis",
    "multi_split",
    "open_genotypes",
    "simulate",
    "stability_selection",
    "validate",
]

_moved.install()
# statsmodels has no hook for plugins.
_smf.linying = LinYingHazards.from_formula
