"""Model classes as users write them. `data/own_models` has files of them from format version 1."""

import jax

import jaxdist as jd


class Wrapping(jd.Model):
    inner: jd.OptimizedLinDistFlow
    gain: jax.Array

    def __call__(self, p, q):
        return self.inner(p, q) * self.gain


class Renamed(jd.OptimizedLinDistFlow):
    def lowest(self, p, q):
        return self.vm(p, q).min(axis=-1)


class Curved(jd.OptimizedLinDistFlow):
    curvature: jax.Array

    def __init__(self, net):
        super().__init__(net)
        self.curvature = 0 * self.gamma

    def __call__(self, p, q):
        return super().__call__(p, q) + self.curvature * p.sum(axis=-1, keepdims=True) ** 2


BLANKS = {
    "Wrapping": lambda net: Wrapping(net, jd.OptimizedLinDistFlow(net), 1 + 0 * net.p),
    "Renamed": Renamed,
    "Curved": Curved,
}
