"""Independent Gaussian processes with one squared-exponential kernel between them."""

import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float

from jaxdist.models.model import Fixed


class GaussianProcesses(Fixed):
    """Each group observes `weight` g(input) + noise. Inputs and g are in units of their scales.

    Attributes:
        log_hyperparameters: Of the length scale, the signal and the noise.
        coefficients: The weights of the posterior mean.
    """

    log_hyperparameters: Float[Array, " 3"]
    inputs: Float[Array, "groups points 2"]
    weights: Float[Array, "groups points"]
    observed: Float[Array, "groups points"]
    coefficients: Float[Array, "groups points"]
    input_scale: Float[Array, " groups"]
    output_scale: Float[Array, " groups"]

    def _kernel(self, others: Float[Array, "groups 2 queries"]) -> Array:
        length, signal, _ = jnp.exp(self.log_hyperparameters)
        distance = sum((self.inputs[:, :, j, None] - others[:, None, j]) ** 2 for j in range(2))
        return signal**2 * jnp.exp(-distance / (2 * length**2))

    def _cholesky(self) -> Array:
        weights, noise = self.weights, jnp.exp(2 * self.log_hyperparameters[2])
        covariance = (
            weights[:, :, None] * self._kernel(self.inputs.swapaxes(1, 2)) * weights[:, None]
        )
        jitter = 100 * jnp.finfo(weights.dtype).eps * jnp.trace(covariance, axis1=1, axis2=2)
        identity = jnp.eye(weights.shape[1], dtype=weights.dtype)
        return jnp.linalg.cholesky(covariance + (noise + jitter)[:, None, None] * identity)

    def negative_log_likelihood(self) -> Float[Array, ""]:
        """Per observation, less a constant."""
        lower = self._cholesky()
        white = solve_triangular(lower, self.observed[..., None], lower=True)[..., 0]
        return (white**2 / 2 + jnp.log(jnp.diagonal(lower, axis1=1, axis2=2))).mean()

    def posterior_coefficients(self) -> Float[Array, "groups points"]:
        return self.weights * cho_solve((self._cholesky(), True), self.observed[..., None])[..., 0]

    def mean(self, at: Float[Array, "groups 2 queries"]) -> Float[Array, "groups queries"]:
        """Equation (18a) of Marković and Hodge."""
        kernel = self._kernel(at / self.input_scale[:, None, None])
        return self.output_scale[:, None] * (self.coefficients[..., None] * kernel).sum(axis=1)

    def variance(self, at: Float[Array, "groups 2 queries"]) -> Float[Array, "groups queries"]:
        """The diagonal of (18b), with the noise of a typical observation added."""
        kernel = self.weights[..., None] * self._kernel(at / self.input_scale[:, None, None])
        explained = (solve_triangular(self._cholesky(), kernel, lower=True) ** 2).sum(axis=1)
        _, signal, noise = jnp.exp(2 * self.log_hyperparameters)
        return self.output_scale[:, None] ** 2 * (jnp.maximum(signal - explained, 0) + noise)
