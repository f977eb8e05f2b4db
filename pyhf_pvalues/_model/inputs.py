"""The measurements that make up the input function D."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._errors import InputError
from pyhf_pvalues._model.counts import poisson_quantile
from pyhf_pvalues._model.numbers import finite_array, positive_array


class Input(ABC):
    """One term of the deviance D: a named measurement and its distribution.

    Subclass it for a distribution of your own. Its methods get arrays of the shape of `value`,
    with one more axis in front for the toys; those that cannot take that axis are called once a
    toy. Predictions must be in the units of the measurement. Toys reach out to 30σ.

    Args:
        name: The key of its prediction in what the theory returns.
        value: What was measured. An array makes a vector of observables.
        syst: The half-width of an RFit range, within which the prediction moves for free. It adds
            the parameter ``<name>_syst``, whose range `Model.bound` can make asymmetric.

    Example:
        >>> import numpy as np
        >>> import pyhf_pvalues as pv
        >>> class WithinTenPerCent(pv.Input):
        ...     def deviance(self, predicted, measured):
        ...         return (np.log(measured / predicted) / 0.1) ** 2
        ...
        ...     def from_normal(self, predicted, y):
        ...         return predicted * np.exp(0.1 * y)
        >>> model = pv.Model(lambda a: [a], {"a": 2}, [WithinTenPerCent("x", 2.5)])
        >>> round(model.deviance(a=2), 2)
        4.98
    """

    name: str
    value: Floats
    syst: ArrayLike = 0.0
    """The half-width of an RFit range."""

    def __init__(self, name: str, value: ArrayLike, *, syst: ArrayLike = 0) -> None:
        if not isinstance(name, str):
            raise InputError(f"An input's first argument is its name, a string, not {name!r}.")
        self.name = name
        self.value = finite_array(value, f"The value of {name!r}")
        self.syst = positive_array(
            syst, f"The syst of {name!r}", size=self.value.size, zero_allowed=True
        )

    @abstractmethod
    def deviance(self, predicted: Floats, measured: Floats) -> Floats:
        """−2 ln of the likelihood, counted from its value where predicted equals measured."""

    @abstractmethod
    def from_normal(self, predicted: Floats, y: Floats) -> Floats:
        """The measured values that the standard normals `y` stand for."""

    def derivative(self, predicted: Floats, measured: Floats) -> Floats | None:
        """The derivative of `deviance` in `predicted`, or None to have it taken numerically."""
        return None


class Gaussian(Input):
    """A measurement `value` ± `sigma`, with an RFit range of ± `syst` (see `Input`).

    Example:
        >>> import pyhf_pvalues as pv
        >>> model = pv.Model(lambda a: [a], {"a": 0}, [pv.Gaussian("x", 3, 0.5, syst=1)])
        >>> model.deviance(a=1), model.deviance(a=1, x_syst=1)
        (16.0, 4.0)
    """

    def __init__(
        self, name: str, value: ArrayLike, sigma: ArrayLike, *, syst: ArrayLike = 0
    ) -> None:
        super().__init__(name, value, syst=syst)
        self.sigma = _widths(sigma, "sigma", self)

    def deviance(self, predicted: Floats, measured: Floats) -> Floats:
        return ((predicted - measured) / self.sigma) ** 2

    def from_normal(self, predicted: Floats, y: Floats) -> Floats:
        return predicted + self.sigma * y


class AsymmetricGaussian(Input):
    """A measurement with the error `plus` where the prediction is above `value`, else `minus`.

    Toys follow exp(−D/2). For `syst`, see `Input`.

    Example:
        >>> import pyhf_pvalues as pv
        >>> model = pv.Model(lambda a: [a], {"a": 0}, [pv.AsymmetricGaussian("x", 3, 2, 1)])
        >>> model.deviance(a=5), model.deviance(a=1)
        (1.0, 4.0)
    """

    def __init__(
        self, name: str, value: ArrayLike, plus: ArrayLike, minus: ArrayLike, *, syst: ArrayLike = 0
    ) -> None:
        super().__init__(name, value, syst=syst)
        self.plus = _widths(plus, "plus", self)
        self.minus = _widths(minus, "minus", self)

    def deviance(self, predicted: Floats, measured: Floats) -> Floats:
        return ((predicted - measured) / np.where(predicted > measured, self.plus, self.minus)) ** 2

    def from_normal(self, predicted: Floats, y: Floats) -> Floats:
        # The density exp(−D/2) is two half-normals, each holding a share in line with its width.
        total = self.plus + self.minus
        below = special.ndtr(y) < self.plus / total
        width = np.where(below, self.plus, self.minus)
        log_tail = special.log_ndtr(np.where(below, y, -y)) + np.log(total / (2 * width))
        return np.asarray(predicted + np.where(below, width, -width) * special.ndtri_exp(log_tail))


class CorrelatedGaussian(Input):
    """Measurements `values` of the observables `names`, with a covariance matrix.

    The theory predicts each name. For `syst`, one number or one a name, see `Input`.

    Example:
        >>> import pyhf_pvalues as pv
        >>> pair = pv.CorrelatedGaussian(["x", "y"], [1, 1], [[1, 0.6], [0.6, 1]])
        >>> round(pv.Model(lambda a: {"x": a, "y": a}, {"a": 0}, [pair]).deviance(a=0), 2)
        1.25
    """

    def __init__(
        self, names: Sequence[str], values: ArrayLike, covariance: ArrayLike, *, syst: ArrayLike = 0
    ) -> None:
        self.names = names = _checked_names(names)
        label = ", ".join(names)
        values = finite_array(values, f"The values of {label}", size=len(names))
        super().__init__(label, values, syst=syst)
        self.covariance = _symmetric(covariance, f"The covariance of {label}", len(names))
        self._colouring = _cholesky(self.covariance, label)
        self._whitening = np.linalg.inv(self._colouring)

    @classmethod
    def from_correlation(
        cls,
        names: Sequence[str],
        values: ArrayLike,
        sigmas: ArrayLike,
        correlation: ArrayLike,
        *,
        syst: ArrayLike = 0,
    ) -> Self:
        """The measurements, from their errors `sigmas` and their correlation matrix.

        >>> import pyhf_pvalues as pv
        >>> rho = [[1, 0.5], [0.5, 1]]
        >>> pv.CorrelatedGaussian.from_correlation(["x", "y"], [0, 0], [1, 2], rho).covariance
        array([[1., 1.],
               [1., 4.]])
        """
        names = _checked_names(names)
        label = ", ".join(names)
        widths = positive_array(sigmas, f"The sigmas of {label}", size=len(names))
        matrix = _symmetric(correlation, f"The correlation of {label}", len(names))
        if not np.allclose(np.diag(matrix), 1):
            raise InputError(f"The correlation of {label} must have ones on its diagonal.")
        return cls(names, values, matrix * np.outer(widths, widths), syst=syst)

    def deviance(self, predicted: Floats, measured: Floats) -> Floats:
        return np.asarray((((predicted - measured) @ self._whitening.T) ** 2).sum(axis=-1))

    def from_normal(self, predicted: Floats, y: Floats) -> Floats:
        return predicted + y @ self._colouring.T


class Poisson(Input):
    """A count of events, or an array of counts. They need not be whole numbers.

    Example:
        >>> import pyhf_pvalues as pv
        >>> pv.Model(lambda s: [s + 1.5], {"s": 1}, [pv.Poisson("n", 0)]).deviance(s=2)
        7.0
    """

    def __init__(self, name: str, count: ArrayLike) -> None:
        super().__init__(name, count)
        positive_array(count, f"The count of {name!r}", size=self.value.size, zero_allowed=True)

    def deviance(self, predicted: Floats, measured: Floats) -> Floats:
        return np.asarray(2 * special.kl_div(measured, predicted))

    def from_normal(self, predicted: Floats, y: Floats) -> Floats:
        return poisson_quantile(predicted, y)


class Constraint(Input):
    """The auxiliary measurement of the workspace parameter of the same name."""

    nominal: float
    is_unit: bool
    """It measures the parameter as 1 ± 1."""


class GaussianConstraint(Gaussian, Constraint):
    """A workspace's auxiliary measurement of one parameter."""

    def __init__(self, name: str, nominal: float, sigma: float) -> None:
        super().__init__(name, nominal, sigma)
        self.nominal = nominal
        self.is_unit = nominal == sigma == 1


class PoissonConstraint(Poisson, Constraint):
    """A count whose rate is `factor` times the parameter."""

    def __init__(self, name: str, nominal: float, factor: float) -> None:
        super().__init__(name, nominal)
        self.nominal = nominal
        self.factor = factor
        self.is_unit = nominal == factor == 1


def _checked_names(names: object) -> tuple[str, ...]:
    listed = tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else ()
    if not listed or not all(isinstance(name, str) for name in listed):
        raise InputError(f"CorrelatedGaussian takes a list of names, not {names!r}.")
    return listed


def _widths(value: ArrayLike, what: str, owner: Input) -> Floats:
    widths = positive_array(value, f"The {what} of {owner.name!r}", size=owner.value.size)
    return widths.reshape(owner.value.shape)


def _symmetric(value: Any, what: str, size: int) -> Floats:
    try:
        matrix = np.array(value, dtype=float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.shape != (size, size) or not np.isfinite(matrix).all():
        raise InputError(f"{what} must be a {size} × {size} matrix of finite numbers.")
    scale = np.sqrt(np.abs(np.diag(matrix)))
    if np.any(np.abs(matrix - matrix.T) > 1e-8 * np.outer(scale, scale)):
        raise InputError(f"{what} is not symmetric. Fill in both triangles of the matrix.")
    return matrix


def _cholesky(covariance: Floats, label: str) -> Floats:
    try:
        factor = np.linalg.cholesky(covariance).astype(float)
    except np.linalg.LinAlgError:
        factor = np.zeros_like(covariance)
    if not np.all(np.diag(factor) ** 2 > 1e-14 * np.abs(np.diag(covariance))):
        raise InputError(
            f"The covariance of {label} is not positive definite. Check the correlations, and "
            "leave out any observable that the others determine."
        )
    return factor
