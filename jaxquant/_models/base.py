"""What a model is, and the capabilities it can offer."""

import abc
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.compiling import standard_promotion
from .._core.conversion import as_float
from .._core.domain import Domain, check_value
from .._core.parameters import AbstractChecked, batch_shape
from .._core.types import Real
from .dynamics import Dynamics, Offers
from .steps import Increment, State, Step


class AbstractModel(AbstractChecked):
    """The risk-neutral dynamics of x = log(S/F), the log of the asset's price over its forward.

    Rates and dividends belong to the `Market`, so a model describes x alone. Times are in years.

    To write a model, declare each parameter with `parameter`, and subclass `AbstractFourierModel`,
    `AbstractPathModel` or both, or else `AbstractLevyModel` or `AbstractDiffusionModel`.
    """

    # The (speed, mean, volatility) fields of each square-root process, for the Feller constraint.
    square_root_factors: ClassVar[tuple[tuple[str, str, str], ...]] = ()
    # True for a model that is defined only under that constraint.
    _needs_feller: ClassVar[bool] = False
    # Groups of correlations whose squares add up to at most 1. A fit can then slide along that edge.
    _correlation_discs: ClassVar[tuple[tuple[str, ...], ...]] = ()
    # The least and the most that `calibrate` lets each of these fields be, unless it is given bounds.
    _usual_bounds: ClassVar[tuple[tuple[str, float | None, float], ...]] = ()
    # A special case, whose fit is the start when `calibrate` is given the class. See `_from_simpler`.
    _simpler: ClassVar[type["AbstractModel"] | None] = None
    # How many starts `calibrate` tries by default, when it is given the class.
    _starts: ClassVar[int] = 8
    # Added to the message when a price fails.
    _failure_hint: ClassVar[str] = ""

    @property
    def _assets(self) -> tuple["AbstractModel", ...]:
        """The model of each asset."""
        return (self,)

    @property
    def _is_joint(self) -> bool:
        """Whether its assets have models of their own, which `Dynamics.joint` then describes."""
        return self._assets[0] is not self

    def _offers(self) -> Offers:
        """The optional formulas that the class has. Read them through `offers`."""
        return Offers.NOTHING

    def _dynamics(self) -> Dynamics:
        """What methods may use in place of `log_cf` and `step`. Read it through `dynamics_of`."""
        return Dynamics()

    @classmethod
    def initial_guess(cls, volatility: float) -> Self:
        """A model from which to start a calibration. Define it to let `calibrate` take the class.

        Args:
            volatility: Roughly the market's at-the-money volatility, as a decimal: 0.2 is 20%.

        Raises:
            ValueError: If the class has no starting point of its own.
        """
        raise ValueError(
            f"{cls.__name__} has no starting point of its own. Give `calibrate` an instance "
            f"to start from: calibrate({cls.__name__}(...), quotes)."
        )

    @classmethod
    def _from_simpler(cls, model: Any, expiries: np.ndarray) -> Self:
        """The same dynamics as a `_simpler` model, ready to be fitted at these expiries."""
        raise NotImplementedError

    def shift_volatility(self, shift: Array) -> Self | None:
        """A copy of the model with a higher volatility today. Vega is the derivative in the shift.

        Args:
            shift: What is added to the volatility, as a decimal: 0.01 is one point.

        Returns:
            The shifted model, or None if the class defines no shift. Its vega is then NaN.
        """
        return None

    def aged(self, t: Array) -> Self:
        """The model as seen from a later date, with its clock restarted there, as a hedger uses it.

        The default is the model itself. Override it if the dynamics depend on time.

        Args:
            t: The years that have passed.
        """
        return self

    def spot_response(self, spot: Array) -> dict[str, Array] | None:
        """How each parameter that is a state variable moves with the spot, between jumps.

        Args:
            spot: The asset's price.

        Returns:
            Cov(d parameter, d log S)/Var(d log S) by the parameter's name, such as
            `{"v0": rho * sigma}` for `Heston`. None if the model has no minimum-variance delta.
        """
        return None


class AbstractFourierModel(AbstractModel):
    """A model with a characteristic function. Define `log_cf`, and the Fourier methods price it.

    Throughout, x_t = log(S_t/F_t) is the log of the price over its forward, `t` years from today.
    """

    # True if `log_cf` only approximates the model, and its modulus may turn and grow with frequency.
    _is_approximate: ClassVar[bool] = False
    # True if the transforms are exact but come from a costly solver, which reports its error.
    _is_solved: ClassVar[bool] = False

    def _decays_slowly(self) -> bool:
        """Whether the transform falls only as a power of the frequency, whatever the parameters."""
        return False

    def _has_variance(self) -> bool:
        """Whether the log-return has a finite variance."""
        return True

    @abc.abstractmethod
    def log_cf(self, u: Array, t: Array) -> Array:
        """The log of the characteristic function, log E[exp(i u x_t)], with the shape of `u`.

        It is 0 at u = 0 and at u = -i. With stochastic rates the expectation is under the t-forward
        measure. Only forward-mode derivatives are needed.

        Args:
            u: An array of complex frequencies. The formula must hold for -1 <= Im u <= 0.
            t: One time, in years.
        """

    def log_cf_envelope(self, u: Array, t: Array) -> Array:
        """A bound on the real part of `log_cf` that never rises with Re u.

        The default is the real part itself. Override it where the modulus can die away and then
        come back, as it does when all jumps have nearly the same size.

        Args:
            u: An array of complex frequencies.
            t: One time, in years.
        """
        return self.log_cf(u, t).real

    def log_cf_after(self, u: Array, start: Array, t: Array, power: float) -> Array:
        """log E[exp(power x_start + i u (x_(start + t) - x_start))], for a later return.

        Define it to price forward-start contracts by transform.

        Args:
            u: An array of complex frequencies.
            start: When the return begins, in years from today.
            t: The length of its period, in years.
            power: 1 for a payoff in proportion to the price at `start`, and 0 for one in cash.
        """
        raise NotImplementedError

    def log_variation_mgf(self, c: Array, t: Array) -> Array:
        """log E[exp(c [x]_t)], where [x]_t is the quadratic variation of x up to `t`.

        Define it to price variance swaps and options by transform.

        Args:
            c: An array of complex numbers, with Re c <= 0.
            t: One time, in years.
        """
        raise NotImplementedError

    def _log_cf_and_error(self, u: Array, t: Array) -> tuple[Array, Array]:
        """If `_is_solved`: `log_cf`, and a bound on the modulus of its error."""
        raise NotImplementedError

    def _log_variation_mgf_and_error(self, c: Array, t: Array) -> tuple[Array, Array]:
        """The same for `log_variation_mgf`."""
        raise NotImplementedError

    def _expected_variation(self, t: Array) -> Array:
        """E[[x]_t]."""
        zero, one = jnp.zeros(1), jnp.ones(1)
        return jax.jvp(lambda c: self.log_variation_mgf(c + 0j, t), (zero,), (one,))[1].real[0]

    @standard_promotion()
    def cf(self, u: Real, t: Real) -> Array:
        """The characteristic function E[exp(i u x_t)], as a complex array.

        Args:
            u: A frequency or an array of them, real or with -1 <= Im u <= 0.
            t: A time in years, at least 0, or an array of them that broadcasts with `u`.
        """
        u, t = jnp.asarray(u, complex), as_float(t, "t")
        check_value("t", t, Domain(0.0, includes_lower=True))
        if t.ndim and not batch_shape(self):
            # `log_cf` takes one time, and may broadcast several against an axis of its own.
            return jnp.vectorize(lambda u, t: self._cf_at_one_time(u[None], t)[0])(u, t)
        return self._cf_at_one_time(u, t)

    def _cf_at_one_time(self, u: Array, t: Array) -> Array:
        return jnp.exp(self.log_cf(u, t))


class AbstractPathModel(AbstractModel):
    """A model that can be simulated. Define `step`, and `init` if it has state variables."""

    # True if `step` reads `Step.spot`, so that paths cannot be rescaled from one spot to another.
    # The simulator finds that out by itself for a class that does not say so.
    depends_on_spot: ClassVar[bool] = False
    # True if a step's mean and variance are each one number for all paths.
    _is_gaussian: ClassVar[bool] = False
    # The least default steps to a maturity.
    _least_steps: ClassVar[int] = 16
    # True to price payoffs of the final price given all that `step` drew, by Black's formula.
    _prices_conditionally: ClassVar[bool] = False

    def init(self) -> State:
        """Today's value of each state variable other than the price.

        Returns:
            A dict of numbers or arrays, such as `{"variance": self.v0}`. In `step`, each has the
            paths as a further first axis.
        """
        return {}

    def spot_response(self, spot: Array) -> dict[str, Array] | None:
        return None if self.init() else {}

    @abc.abstractmethod
    def step(self, state: State, step: Step) -> tuple[State, Increment]:
        """Advance a block of paths by one time step.

        Args:
            state: The entries of `init` at the start of the step, with the paths as a first axis.
            step: The time, the step's length and the prices. Draw only from `step.draws`.

        Returns:
            The state at the end of the step, and the `Increment` of x = log(S/F) over it.
        """

    def steps_per_year(self) -> Real:
        """How many steps a simulation takes in a year by default, or 0 if any step is exact.

        It should keep the bias below the standard error of a million paths.
        """
        return 256.0

    def _variance_correlation(self) -> Array | None:
        """The correlation of the price's shock with a step's first draw, if that is its one normal."""
        return None

    def _step_ends(self) -> Array | None:
        """The times at which a step should end, because the parameters change."""
        return None

    def log_discount(self, state: State) -> Real:
        """The log of each path's discount factor over the market's: 0 unless rates are random.

        Args:
            state: The paths' state on the date to discount from, as `step` returned it.
        """
        return 0.0

    def _steepness(self) -> Real:
        """The power s for which the volatility grows like S^(-s) near zero, or a guess at it."""
        return 1.0
