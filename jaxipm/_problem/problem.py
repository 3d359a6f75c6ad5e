"""An LP or a QP as a method sees it: a minimisation, with estimates of the size of its solution."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm._base.numerics import smaller
from jaxipm._base.records import record, static
from jaxipm._batch.packing import stored
from jaxipm._batch.reductions import Max, Sum, reduce_all, total
from jaxipm._linear.system import NewtonMatrix
from jaxipm._matrix.convert import as_operator
from jaxipm._matrix.quadratic import Quadratic
from jaxipm._problem import sizes, tuning
from jaxipm._problem.limits import Inequalities, Limits, Pair
from jaxipm._problem.lp import INFINITY, LP
from jaxipm._problem.scaling import Scaling, equilibrate


class Penalties(NamedTuple):
    """The terms of the objective that are not linear. None is off, and costs nothing."""

    smoothing: Any = None  # the scalar weight of the logarithmic barrier
    ridge: Any = None  # the (n,) weights of the squares
    Q: Quadratic | None = None


@record
class Problem:
    """Minimise c'x + x'H x / 2, with x within `columns` and A x within `rows`.

    The Hessian is H = diag(ridge) + Q, and either part may be absent. `A` holds Q.
    """

    c: Array
    A: NewtonMatrix
    columns: Limits
    rows: Limits
    inequalities: Inequalities
    count: Array  # of the inequalities, as a float
    offset: Array
    smoothing: Any
    ridge: Any
    primal_scale: Array  # the expected size of x and A x, in equilibrated units
    dual_scale: Array  # the expected size of the multipliers, likewise
    valid: Array  # whether all the data are numbers that make sense
    crossed: Array  # whether some lower limit lies above its upper one
    # A working set adds this to the regularisation of the side that is not eliminated.
    factored_regularisation: Array | float
    shares: Array | float  # a factor on the regularisation of each unknown that is eliminated
    row_shift: Any  # None, or an (m,) vector that is added to both limits of each row
    implicit: Any  # None, or a (p,) mask of implicit equalities, which get no barrier
    sense: int = static()  # -1 if the user's objective is the negative of this one
    data_type: Any = static()  # the float type whose rounding errors the data have

    @classmethod
    def of(
        cls,
        lp: LP,
        scaling: Scaling | None = None,
        smoothing: Any = None,
        ridge: Any = None,
        Q: Quadratic | None = None,
        scales: Pair | None = None,
        data_type: Any = np.float64,
    ) -> "Problem":
        """Set up `lp` for a method. The primal and dual `scales` are estimated unless given."""
        A, Q = as_operator(lp.A).prepared(), Q and Q.prepared()
        scaling = equilibrate(A, Q) if scaling is None else scaling
        columns = Limits.of(lp.lower, lp.upper, scaling.columns, False)
        rows = Limits.of(lp.row_lower, lp.row_upper, 1 / scaling.rows, lp._equalities)
        inequalities, both = Inequalities.of(columns, rows), (columns, rows)
        # NaN fails every comparison, so it counts as invalid. A NaN in A makes some unit NaN.
        sensible = [(v.lower < INFINITY) & (v.upper > -INFINITY) & (v.unit > 0) for v in both]
        sensible.append(jnp.isfinite(lp.c))
        if ridge is not None:
            sensible.append((ridge >= 0) & jnp.isfinite(ridge))
        if Q is not None:
            sensible.append(jnp.isfinite(Q.matvec(jnp.ones_like(lp.c))))
        found = reduce_all(
            A.dtype,
            count=Sum(inequalities.mask),
            invalid=Max(*(~flags for flags in sensible)),
            crossed=Max(*(v.lower > v.upper for v in both)),
        )
        valid = (found.invalid == 0) & jnp.isfinite(lp.offset)
        if smoothing is not None:
            valid &= (smoothing >= 0) & jnp.isfinite(smoothing)
        sense = -1 if lp.maximize else 1
        c = sense * lp.c
        objective = _gradient(c, ridge, Q, columns.origin), _curvatures(ridge, Q)
        primal_scale = scales[0] if scales else sizes.primal_scale(A, columns, rows, *objective)
        columns = columns.in_units_of_at_most(tuning.BOX / primal_scale)
        primal_scale, dual_scale = scales or stored(
            (primal_scale, sizes.dual_scale(A, columns, rows, *objective, primal_scale))
        )
        return cls(
            c=c,
            A=NewtonMatrix.of(A, scaling.rows, scaling.columns, Q),
            columns=columns,
            rows=rows,
            inequalities=inequalities,
            count=found.count,
            offset=sense * lp.offset,
            smoothing=smoothing,
            ridge=ridge,
            primal_scale=primal_scale,
            dual_scale=dual_scale,
            valid=valid,
            crossed=valid & (found.crossed > 0),
            factored_regularisation=0.0,
            shares=1.0,
            row_shift=None,
            implicit=None,
            sense=sense,
            data_type=min(np.dtype(data_type), c.dtype),
        )

    @property
    def per_count(self) -> Array:
        """What turns a sum over the inequalities into their mean."""
        return 1 / jnp.maximum(self.count, 1)

    @property
    def units(self) -> Array:
        """The (p,) unit of each inequality's slack."""
        return self.inequalities.spread(self.columns.unit, self.rows.unit)

    @property
    def step_units(self) -> Pair:
        """The units of x (n,) and of y (m,)."""
        return self.columns.unit, self.rows.per_unit

    @property
    def typical_diagonals(self) -> Pair:
        """The P and the R, in those units, that balance typical values with typical multipliers."""
        return self.dual_scale / self.primal_scale, self.primal_scale / self.dual_scale

    @property
    def row_floor(self) -> Array:
        """The (m,) 1 in a row's tolerance, tol (1 + |limit|). It is less if the data are tiny."""
        return smaller(tuning.ROW_FLOOR * self.primal_scale * self.rows.unit, 1)

    @property
    def cost_floor(self) -> Array:
        """The (n,) 1 in a column's tolerance, tol (1 + |c|). It is less if the costs are tiny."""
        return smaller(self.dual_scale * self.columns.per_unit, 1)

    @property
    def pushed_to_bound(self) -> Array:
        """(n,) whether the cost pushes each variable towards a bound at which |x| is least."""
        return self.columns.holds_at_origin(self.gradient(self.columns.origin))

    def can_diverge(self, d: Array) -> Array:
        """(n,) whether no bound and no ridge keeps each variable from moving along d for ever."""
        free = self.columns.is_unlimited(d)
        return free if self.ridge is None else free & ((self.ridge == 0) | (d == 0))

    def gradient(self, x: Array) -> Array:
        """The (n,) gradient of the objective."""
        return _gradient(self.c, self.ridge, self.A.Q, x)

    def gradient_terms(self, x: Array) -> Array:
        """|c| + |H| |x|, which sets the rounding error of the (n,) gradient."""
        Q = self.A.Q and self.A.Q.absolute()
        return _gradient(jnp.abs(self.c), self.ridge, Q, jnp.abs(x))

    @property
    def curvatures(self) -> Array | None:
        """The (n,) diagonal of H, or None for a linear objective."""
        return _curvatures(self.ridge, self.A.Q)

    def objective_terms(self, x: Array) -> Array:
        """The (n,) terms whose sum is the objective, less its offset."""
        return (self.c if self.curvatures is None else (self.c + self.gradient(x)) / 2) * x

    def linear_if(self, condition: Array) -> "Problem":
        """The problem with H = 0 if `condition` is set."""
        ridge, Q = None if self.ridge is None else jnp.where(condition, 0, self.ridge), self.A.Q
        Q = Q and dataclasses.replace(Q, weight=(~condition).astype(self.c.dtype))
        return dataclasses.replace(self, ridge=ridge, A=dataclasses.replace(self.A, Q=Q))

    def gap_divisor(self, objective: Array) -> Array:
        """What the duality gap is divided by to make it relative: usually 1 + |c'x|.

        The 1 shrinks if the data are tiny, and |c'x + offset| replaces |c'x| if it is smaller.
        """
        size = jnp.minimum(jnp.abs(objective), jnp.abs(objective + self.offset))
        return jnp.minimum(1, self.primal_scale * self.dual_scale) + size

    def row_values(self, x: Array) -> Array:
        """The (m,) vector that the limits of the rows apply to."""
        return self.A.matvec(x) if self.row_shift is None else self.A.matvec(x) - self.row_shift

    def on_face(self, active: Pair) -> "Problem":
        """The problem with the `active` limits as equalities. See `active_set.sides`."""
        columns, rows = self.columns.fixed_at(active[0]), self.rows.fixed_at(active[1])
        inequalities = Inequalities.of(columns, rows)
        count = total(self.c.dtype, inequalities.mask)
        return dataclasses.replace(
            self, columns=columns, rows=rows, inequalities=inequalities, count=count
        )


def _gradient(c: Array, ridge: Array | None, Q: Quadratic | None, x: Array) -> Array:
    gradient = c if ridge is None else c + ridge * x
    return gradient if Q is None else gradient + Q.matvec(x)


def _curvatures(ridge: Array | None, Q: Quadratic | None) -> Array | None:
    if Q is None:
        return ridge
    return Q.curvatures if ridge is None else ridge + Q.curvatures
