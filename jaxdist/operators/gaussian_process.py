"""Independent Gaussian processes with one squared-exponential kernel between them."""

from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float
from scipy.linalg import solve_triangular as host_solve_triangular

from jaxdist.kernels.arrays import lax, on_host, xp
from jaxdist.kernels.programs import staged
from jaxdist.operators.fixed import Fixed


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
        length, signal, _ = xp.exp(self.log_hyperparameters)
        distance = sum((self.inputs[:, :, j, None] - others[:, None, j]) ** 2 for j in range(2))
        return signal**2 * xp.exp(-distance / (2 * length**2))

    def _to_white(self) -> tuple[Array, Array]:
        """L⁻¹ of each covariance L Lᵀ, and the diagonal of L."""
        weights, noise = self.weights, xp.exp(2 * self.log_hyperparameters[2])
        kernel = self._kernel(self.inputs.swapaxes(1, 2))
        identity = xp.eye(weights.shape[1], dtype=weights.dtype)

        solve = host_solve_triangular if on_host() else solve_triangular

        def factor(covariance: Array) -> tuple[Array, Array]:
            jitter = 100 * xp.finfo(weights.dtype).eps * xp.trace(covariance)
            lower = xp.linalg.cholesky(covariance + (noise + jitter) * identity)
            return solve(lower, identity, lower=True), xp.diagonal(lower)

        # One at a time: see small_matrices.
        return lax.map(factor, weights[:, :, None] * kernel * weights[:, None])

    def negative_log_likelihood(self) -> Float[Array, ""]:
        """Per observation, less a constant."""
        to_white, diagonal = self._to_white()
        white = (to_white @ self.observed[..., None])[..., 0]
        return (white**2 / 2 + xp.log(diagonal)).mean()

    @staged()
    def posterior_coefficients(self) -> Float[Array, "groups points"]:
        to_white, _ = self._to_white()
        return self.weights * (to_white.mT @ (to_white @ self.observed[..., None]))[..., 0]

    def mean(self, at: Float[Array, "groups 2 queries"]) -> Float[Array, "groups queries"]:
        """Equation (18a) of Marković and Hodge."""
        kernel = self._kernel(at / self.input_scale[:, None, None])
        return self.output_scale[:, None] * (self.coefficients[..., None] * kernel).sum(axis=1)

    def variance(self, at: Float[Array, "groups 2 queries"]) -> Float[Array, "groups queries"]:
        """The diagonal of (18b), with the noise of a typical observation added."""
        kernel = self.weights[..., None] * self._kernel(at / self.input_scale[:, None, None])
        explained = ((self._to_white()[0] @ kernel) ** 2).sum(axis=1)
        _, signal, noise = xp.exp(2 * self.log_hyperparameters)
        return self.output_scale[:, None] ** 2 * (xp.maximum(signal - explained, 0) + noise)
