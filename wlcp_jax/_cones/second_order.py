"""Second-order cones, `x[0] >= norm(x[1:])`, among variables that live in intervals.

With the weight `w`, a pair in a cone is complementary if `x's = w` and `x[0] s[1:] + s[0] x[1:] = 0`. The
tails of `x` and `s` then point in opposite directions, and their *eigenvalues* `head +- norm(tail)` make two
scalar pairs with the product `w`: the larger of `x` with the smaller of `s`, and the other way round. So a
cone applies the formulas of an interval to those (Fukushima, Luo and Tseng, 2002).

Under Coulomb's law `s` is a velocity, and what pairs with `x` is its *dual*: `s`, with the length of its tail
added to its head (De Saxce and Feng, 1998).
"""

from dataclasses import field, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wlcp_jax._arrays import Tree, divide, epsilon, rigid
from wlcp_jax._cones import nesterov_todd
from wlcp_jax._cones.interval import Interval
from wlcp_jax._cones.points import Iterate, Point, Sides
from wlcp_jax._pytrees import STATIC, struct
from wlcp_jax._systems.frame import Frame
from wlcp_jax._systems.layout import Layout
from wlcp_jax._systems.rotated import rotated
from wlcp_jax._systems.system import System

_SURFACE = 16
"""A point is on the surface if its head exceeds the norm of its tail by at most this many
epsilons of itself."""

_INSIDE = 4
"""The head of an interior iterate exceeds the norm of its tail by at least this many epsilons, relatively."""


@struct
class SecondOrder(Interval):
    """A product of second-order cones and intervals, in the order that `layout` gives.

    A cone of size 1 is the interval that `lower` and `upper` give. For the entries of a larger cone those
    bounds are 0 and infinity. Each entry of `w` holds the weight of its cone.

    Most methods evaluate the formulas of both a cone and an interval, and choose with `where_curved`.
    `Interval` documents what they return.
    """

    layout: Layout = field(default=Layout(()), metadata=STATIC)
    is_coulomb: bool = field(default=False, metadata=STATIC)
    """Whether the cones are friction cones under Coulomb's law."""

    is_curved = True

    @property
    def has_barrier(self) -> bool:
        return not self.is_coulomb

    @property
    def needs_scatter(self) -> bool:
        return self.layout.runs is None

    @property
    def intervals(self) -> Interval:
        """The same bounds without the cones, which is right for the entries that are cones of size 1."""
        return Interval(self.lower, self.upper)

    def pooled(self, magnitudes: Array) -> Array:
        return self.layout.pooled(magnitudes)

    def where_curved(self, in_cones: Tree, in_intervals: Tree) -> Tree:
        """Take `in_cones` for the entries of second-order cones, and `in_intervals` for the others."""
        if self.layout.is_curved.all():
            return in_cones
        return jax.tree.map(lambda a, b: jnp.where(self.layout.is_curved, a, b), in_cones, in_intervals)

    def to_dual(self, s: Array) -> Array:
        return self._plus_length(s, 1)

    def from_dual(self, dual: Array) -> Array:
        return self._plus_length(dual, -1)

    def _plus_length(self, v: Array, sign: int) -> Array:
        """Under Coulomb's law, add `sign` times the norm of each cone's tail to its head."""
        if not self.is_coulomb:
            return v
        return jnp.where(self.layout.place == 0, v + sign * self.layout.spread(self.layout.polar(v)[1]), v)

    def product(self, point: Point) -> Array:
        """The Jordan product of `x` and its dual. For a complementary pair it is `(w, 0)` in each cone."""
        return self.layout.product(point.x, self.to_dual(point.s))

    def product_by_weight(self, point: Point) -> Array:
        """What the linearised `product` gains for each unit of weight: 1 in the head of each cone.

        A contact that sticks under Coulomb's law is the exception. A weight makes it creep at the rate
        `norm(x[1:]) / det(x)`, which `to_dual` adds to the head, but which a linearisation at rest lacks.
        """
        identity = jnp.asarray(self.layout.place == 0, point.x.dtype)
        if not self.is_coulomb:
            return identity
        (head, radius), speed = self.layout.polar(point.x), self.layout.polar(point.s)[1]
        creep = divide(radius, jnp.where(speed == 0, (head - radius) * (head + radius), 0))
        return identity - self.layout.spread(creep) * point.x

    # Projections.

    def clip(self, x: Array) -> Array:
        head, radius = self.layout.polar(x)
        new_head = jnp.where(head >= radius, head, jnp.maximum(head + radius, 0) / 2)
        multiple = jnp.where(head >= radius, 1, divide(new_head, radius))
        return self.where_curved(self.layout.compose(new_head, multiple, x), self.intervals.clip(x))

    def clip_to_normal_cone(self, x: Array, s: Array) -> Array:
        """Project `s` on the values that are complementary to `x` at a weight of 0.

        That set is the point 0 if `x` is inside its cone, a ray if `x` is on the surface, and the whole cone
        if `x` is at the tip.
        """
        (head, radius), dual, layout = self.layout.polar(x), self.to_dual(s), self.layout
        outward = self.layout.compose(jnp.ones_like(head), -divide(1.0, radius), x)
        along = jnp.maximum(layout.sums(outward * dual), 0) / 2
        along = jnp.where(head - radius <= _SURFACE * epsilon(x) * head, along, 0)
        # The shear keeps the head of a sliding velocity at exactly zero, and an open contact's as it is.
        sliding = layout.spread(along) * (self.layout.tails(outward) if self.is_coulomb else outward)
        at_tip = jnp.where(layout.place == 0, jnp.maximum(s, 0), s) if self.is_coulomb else self.clip(s)
        in_cones = jnp.where(layout.spread(head == 0), at_tip, sliding)
        return self.where_curved(in_cones, self.intervals.clip_to_normal_cone(x, s))

    def project(self, z: Array, w: Array) -> Point:
        """The smoothed projection, which applies that of `x >= 0` to both eigenvalues of `z`."""
        head, radius = self.layout.polar(z)
        larger, smaller = (Interval().project(head + sign * radius, self.layout.heads(w)) for sign in (1, -1))
        x, s = (larger.x + smaller.x) / 2, (larger.s + smaller.s) / 2
        # The smaller eigenvalue of the dual is the head of a velocity.
        head_of_s = larger.s if self.is_coulomb else s
        in_cones = Point(
            self.layout.compose(x, divide(x, x + s), z), self.layout.compose(head_of_s, -divide(s, x + s), z)
        )
        return self.where_curved(in_cones, self.intervals.project(z, w))

    def project_complementary(self, point: Point, w: Array, s_leads: Array) -> Point:
        """Make a pair exactly complementary. In a cone, `s_leads` has no effect.

        A weighted cone keeps the tail of `x` and the ratio of the two heads. At a weight of 0 only `x` is
        meaningful, and the caller finds `s` by `clip_to_normal_cone`.
        """
        (head, radius), weight = self.layout.polar(point.x), self.layout.heads(w)
        ratio = divide(self.layout.heads(self.to_dual(point.s)), head)
        head = jnp.where(
            weight > 0, jnp.hypot(radius, jnp.sqrt(divide(weight, ratio))), jnp.maximum(head, radius)
        )
        x = self.layout.compose(head, jnp.ones_like(head), point.x)
        head_of_s = divide(weight, head + radius) if self.is_coulomb else ratio * head
        in_cones = Point(x, self.layout.compose(head_of_s, -ratio, x))
        return self.where_curved(in_cones, self.intervals.project_complementary(point, w, s_leads))

    def rejoin(self, point: Point, w: Array, s_leads: Array) -> Point:
        return self.where_curved(self.project(point.x - point.s, w), self.intervals.rejoin(point, w, s_leads))

    def eigenvalues(self, point: Point, w: Array) -> Point:
        """The scalar pairs that a complementary pair makes along the axes of its `frame`.

        The first axis pairs the larger eigenvalue of `x` with the smaller of `s`, and the second the other
        way round. The remaining axes pair the two heads. A smaller eigenvalue is computed as the weight over
        its partner, since `head - norm(tail)` would lose its digits.
        """
        layout, weight = self.layout, self.layout.heads(w)
        (x, of_x), (s, of_s) = self.layout.polar(point.x), self.layout.polar(self.to_dual(point.s))
        least_x = jnp.where(s > 0, divide(weight, s + of_s), jnp.maximum(x - of_x, 0))
        least_s = jnp.where(x > 0, divide(weight, x + of_x), jnp.maximum(s - of_s, 0))
        pairs = Point(layout.along_axes(x + of_x, least_x, x), layout.along_axes(least_s, s + of_s, s))
        return self.where_curved(pairs, point)

    def frame(self, point: Point) -> Frame:
        """The eigenvectors that a complementary pair shares, with a shear where a contact slides."""
        x, dual, layout = point.x, self.to_dual(point.s), self.layout
        x, dual = (divide(v, layout.spread(layout.heads(v))) for v in (x, dual))
        direction, length = layout.direction(x - dual)
        slides = layout.spread((layout.polar(point.s)[1] > 0) & (length > 0))
        return Frame(direction, jnp.where(slides, -direction, 0) if self.is_coulomb else None, layout)

    def curvature(self, system: System, point: Point, w: Array) -> tuple[System, Frame | None, Array]:
        frame, (x, s) = self.frame(point), self.eigenvalues(point, w)
        slope = jnp.minimum(divide(s, x, rigid(x)), rigid(x))
        return rotated(system, frame), frame, self.where_curved(slope, self.intervals.slope(point, w))

    def slack_and_dual(self, point: Point, w: Array) -> tuple[Array, Array]:
        """In a cone these are the larger eigenvalue of `x` and the smaller one of `s`, in every entry."""
        x, s = (self.layout.spread(self.layout.heads(v)) for v in self.eigenvalues(point, w))
        return self.where_curved((x, s), self.intervals.slack_and_dual(point, w))

    def force(self, point: Point, w: Array) -> Array:
        """In a cone this is the smaller eigenvalue of `s`, which pairs with the larger one of `x`.

        Only that part counts as data, since along a ray `s` may grow on the far side of the surface.
        """
        return self.where_curved(self.slack_and_dual(point, w)[1], self.intervals.force(point, w))

    # Scaling.

    def in_units(self, scale: Array) -> "SecondOrder":
        """The domain of `x / scale`. The entries of a cone must all have the same `scale`."""
        return replace(self, **vars(self.intervals.in_units(scale)))

    def is_no_data(self, size: Array, level: Array) -> Array:
        """A datum also counts as zero if it is at most `eps^2` times the `level` of its cone.

        Norms and weights are sums of squares, which would underflow for a cone that is smaller still.
        """
        return size <= epsilon(size) ** 2 * self.pooled(level)

    def driving_part(self, q: Array) -> Array:
        """`s` takes up only a `q` that is well inside its cone. Any other may meet a force as large."""
        head, radius = self.layout.polar(self.to_dual(q))
        in_cones = jnp.where(self.layout.spread(head > 2 * radius), 0, jnp.abs(q))
        return self.where_curved(in_cones, self.intervals.driving_part(q))

    # Rays.

    def recession_cone(self) -> "SecondOrder":
        return replace(self, **vars(self.intervals.recession_cone()))

    def clip_to_rays(self, x: Array) -> Array:
        """Under Coulomb's law only the head of `s` has a known sign, so a proof may use nothing else."""
        in_cones = (
            jnp.where(self.layout.place == 0, jnp.maximum(x, 0), 0) if self.is_coulomb else self.clip(x)
        )
        return self.where_curved(in_cones, self.intervals.clip_to_rays(x))

    def maximiser(self, slope: Array) -> Array:
        """Infinite in every entry of a cone, since no finite bound of a cone enters a certificate."""
        return jnp.where(self.layout.is_curved, np.inf, self.intervals.maximiser(slope))

    def unlimited_part(self, slope: Array) -> Array:
        return self.where_curved(self.clip(slope), self.intervals.unlimited_part(slope))

    # Interior-point steps. An `Iterate` holds a cone's `x` and `s` as the slacks and duals of the lower side.
    # Their product is the Jordan product in the scaling of `nesterov_todd`.

    def _scaling(self, iterate: Iterate) -> nesterov_todd.Scaling:
        return nesterov_todd.Scaling.at(self.layout, iterate.slacks[0], iterate.duals[0])

    def _sides(self, in_cones: Array, in_intervals: Sides) -> Sides:
        """Put the cones' values into the lower side of the intervals' values."""
        return self.where_curved(in_cones, in_intervals[0]), *in_intervals[1:]

    def _iterate(self, in_cones: Point, in_intervals: Iterate) -> Iterate:
        """Merge the cones' `x` and `s` into an iterate of the intervals."""
        slacks, duals, x = in_intervals
        x = None if x is None else self.where_curved(in_cones.x, x)
        return Iterate(self._sides(in_cones.x, slacks), self._sides(in_cones.s, duals), x)

    def on_each_side(self, values: Array) -> Sides:
        return self.heads_only(self.intervals.on_each_side(values))

    def heads_only(self, sides: Sides) -> Sides:
        return tuple(jnp.where(self.layout.place == 0, v, 0) for v in sides)

    def interior(self, z: Array, products: Array) -> Iterate:
        return self.reconciled(self._iterate(self.project(z, products), self.intervals.interior(z, products)))

    def reconciled(self, iterate: Iterate) -> Iterate:
        """Also raise the heads where needed, since rounding must not take a point out of its cone."""

        def inside(v: Array) -> Array:
            head, radius = self.layout.polar(v)
            return self.layout.compose(
                jnp.maximum(head, radius * (1 + _INSIDE * epsilon(v))), jnp.ones_like(head), v
            )

        in_cones = Point(inside(iterate.slacks[0]), inside(iterate.duals[0]))
        return self._iterate(in_cones, self.intervals.reconciled(iterate))

    def products(self, iterate: Iterate, direction: Iterate | None = None) -> Sides:
        W, (x, *_), (s, *_) = self._scaling(iterate), *(direction or iterate)[:2]
        in_cones = self.layout.product(W(x), W(x) if direction is None else W(s, -1))
        return self._sides(in_cones, self.intervals.products(iterate, direction))

    def distances(self, iterate: Iterate, weights: Sides) -> Array:
        """The distance of each cone's product from its weight, in the head of the cone.

        The scaling is singular on the surface, so it is not used. The eigenvalues of the product follow
        without it, as `x's +- sqrt((x's)^2 - det(x) det(s))`.
        """
        layout, x, s, w = self.layout, iterate.slacks[0], iterate.duals[0], self.layout.heads(weights[0])
        head = layout.sums(x * s)
        mean = nesterov_todd.root_of_determinant(layout, x) * nesterov_todd.root_of_determinant(layout, s)
        spread = jnp.sqrt(jnp.maximum(head - mean, 0)) * jnp.sqrt(jnp.abs(head + mean))
        distance = jnp.where(w > 0, jnp.maximum(jnp.abs(head - w), spread), jnp.abs(head))
        in_cones = jnp.where(layout.place == 0, layout.spread(distance), 0)
        return self.where_curved(in_cones, self.intervals.distances(iterate, weights))

    def barrier_hessian(self, iterate: Iterate) -> Array:
        """In a cone the Hessian is `W^2`. This is its diagonal in the axes of `along_barrier`."""
        return self.where_curved(
            self._scaling(iterate).eigenvalues_of_square(), self.intervals.barrier_hessian(iterate)
        )

    def along_barrier(self, system: System, iterate: Iterate) -> tuple[System, Frame | None]:
        frame = Frame(jnp.where(self.layout.is_curved, self._scaling(iterate).t, 0), None, self.layout)
        return rotated(system, frame), frame

    def times_hessian(self, iterate: Iterate, dx: Array) -> Array:
        return self.where_curved(self._scaling(iterate)(dx, 2), self.intervals.times_hessian(iterate, dx))

    def dual_shift(self, iterate: Iterate, changes: Sides) -> Array:
        in_cones = self._scaling(iterate).dual_shift(iterate.slacks[0], changes[0])
        return self.where_curved(in_cones, self.intervals.dual_shift(iterate, changes))

    def direction(self, iterate: Iterate, dx: Array, changes: Sides) -> Iterate:
        ds = self.dual_shift(iterate, changes) - self.times_hessian(iterate, dx)
        return self._iterate(Point(dx, ds), self.intervals.direction(iterate, dx, changes))

    def shrinkage(self, iterate: Iterate, direction: Iterate) -> Array:
        of_x = nesterov_todd.shrinkage(self.layout, iterate.slacks[0], direction.slacks[0])
        of_s = nesterov_todd.shrinkage(self.layout, iterate.duals[0], direction.duals[0])
        return self.where_curved(
            self.layout.spread(jnp.maximum(of_x, of_s)), self.intervals.shrinkage(iterate, direction)
        )

    def vanishing(self, iterate: Iterate, predicted: Iterate, ratio: Array | float) -> tuple[Array, Array]:
        """In a cone, only the second mask is set, and only where the whole of `s` vanishes.

        No more is needed, since `rejoin` finds the surface by itself.
        """
        s_falls = self.pooled(jnp.abs(predicted.s)) < ratio * self.pooled(jnp.abs(iterate.s))
        return self.where_curved(
            (jnp.zeros_like(s_falls), s_falls), self.intervals.vanishing(iterate, predicted, ratio)
        )
