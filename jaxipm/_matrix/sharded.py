"""A dense matrix whose columns are spread over the devices of a mesh.

XLA partitions the products with vectors well. The operations below it would do by gathering A,
so each runs on the local columns, and only its small result crosses devices.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AbstractMesh, PartitionSpec

from jaxipm._base.records import record, static
from jaxipm._batch.meshes import automatic_axes, mesh_of
from jaxipm._matrix.base import Operator
from jaxipm._matrix.dense import Dense
from jaxipm._matrix.signed_pair import SignedPair


def distribute(A: Operator) -> Operator:
    """`A` with its work split by columns, if it is dense and lives on a mesh."""
    if isinstance(A, SignedPair):
        return SignedPair(distribute(A.distinct), A.pairs, A.sign)
    mesh = mesh_of(A)
    if type(A) is Dense and (axes := automatic_axes(mesh, A.shape[1])):
        return ColumnSharded(A.todense(), mesh, axes)
    return A


@record
class ColumnSharded(Dense):
    """An (m, n) array, split evenly along n over `axes` of `mesh`."""

    mesh: AbstractMesh = static()
    axes: tuple[str, ...] = static()

    def gram(self, weights: Array) -> Array:
        return self._summed(Dense.gram, weights)

    def hashed(self, factors: Array, buckets: Array, width: int) -> Array:
        return self._summed(lambda A, *local: A.hashed(*local, width), factors, buckets)

    def buckets(self, width: int) -> Array:
        return jnp.arange(self.shape[1], dtype=jnp.int32) % self._local_columns % width

    def folded(self, factors: Array, width: int) -> Array:
        return self._summed(lambda A, local: A.folded(local, width), factors)

    def heaviest(self, scores: Array, count: int) -> Array:
        def locally(scores: Array) -> Array:
            values, indices = lax.top_k(scores.astype(jnp.float32), min(count, scores.shape[0]))
            candidates = values, indices + self._first_column()
            values, indices = lax.all_gather(candidates, self.axes, tiled=True)
            return indices[lax.top_k(values, count)[1]]

        return self._map(locally, PartitionSpec(self.axes))(scores)

    def columns(self, indices: Array) -> Array:
        def locally(block: Array, indices: Array) -> Array:
            own = indices - self._first_column()
            mine = (own >= 0) & (own < self._local_columns)
            part = Dense(block).columns(jnp.where(mine, own, 0))
            return lax.psum(jnp.where(mine[None], part, 0), self.axes)

        return self._map(locally, PartitionSpec(None, self.axes), PartitionSpec())(
            self.array, indices
        )

    @property
    def _local_columns(self) -> int:
        return self.shape[1] // math.prod(self.mesh.shape[axis] for axis in self.axes)

    def _first_column(self) -> Array:
        return lax.axis_index(self.axes) * self._local_columns

    def _map(self, function: Callable[..., Array], *specs: PartitionSpec) -> Callable[..., Array]:
        return jax.shard_map(
            function, mesh=self.mesh, in_specs=specs, out_specs=PartitionSpec(), check_vma=False
        )

    def _summed(self, term: Callable[..., Array], *vectors: Array) -> Array:
        """The sum over the devices of `term(local columns, *local parts of the vectors)`."""
        specs = PartitionSpec(None, self.axes), *[PartitionSpec(self.axes)] * len(vectors)
        total = self._map(
            lambda block, *parts: lax.psum(term(Dense(block), *parts), self.axes), *specs
        )
        return total(self.array, *vectors)
