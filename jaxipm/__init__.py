from jaxipm._front.solve import solve
from jaxipm._problem.lp import LP
from jaxipm._problem.solution import Status, Solution
from jaxipm._linear.cholesky import Cholesky
from jaxipm._linear.sketched import Sketched
from jaxipm._linear.plain_cg import PlainCG
from jaxipm._ipm.long_step import LongStep
from jaxipm._ipm.predictor_corrector import PredictorCorrector
