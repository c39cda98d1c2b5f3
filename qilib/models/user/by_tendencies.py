"""A reader's own model, from its tendencies."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal

from numpy.typing import ArrayLike

from qilib.checks import Array
from qilib.linear.norms import Norm
from qilib.linear.stepping import Signs, Stepper
from qilib.models.schemes.runge_kutta import RungeKutta
from qilib.models.user.derivatives import UserFunction, check_function
from qilib.models.user.wrapper import OwnModel

Linear = Callable[[Array, Array], ArrayLike]
PARTS = ("dynamics", "dissipation")


@dataclass(frozen=True)
class CustomModel(OwnModel):
    """dx/dt = dynamics(x) + dissipation(x) from two functions, with no derivative to write.

    The scheme is fourth-order Runge–Kutta; for a scheme of your own use `StepModel`. `linearize`
    checks the derivatives at every state of the trajectory and raises ValueError if they cannot
    be trusted.

    Parameters
    ----------
    dynamics, dissipation : callable
        Each maps one state of shape (size,) to its tendency, of the same shape. The "selective"
        backward run flips all of ``dissipation``: put what it should reverse in ``dynamics``.
    size : int
        The number of variables.
    dt : float
        The time step.
    derivative : {"complex-step", "finite-difference", "jax"}
        The complex step is exact to rounding, but the functions must carry complex numbers
        through unchanged. Central differences take any smooth function, FFTs included, and are
        good to about nine digits. "jax" compiles functions written with `jax.numpy`, in float64.
    tangent, transpose : pair of callables, optional
        Derivatives written by hand, for the dynamics and for the dissipation: ``f(x, dx)`` returns
        J(x) dx, or J(x)ᵀ dx, where J is that tendency's Jacobian.
    norm, scale, check, positions, period
        As for `StepModel`.

    Notes
    -----
    A tangent or backward step costs one or two calls of each function for every stage. Unless it
    comes from JAX or by hand, the transpose costs ``size`` times that, which suits a few hundred
    variables.

    `initial_state` runs 1,000 steps from standard normal numbers. Where those are not a valid
    state of your system, make your own vector.
    """

    dynamics: Callable[[Array], ArrayLike]
    dissipation: Callable[[Array], ArrayLike]
    size: int = field()
    dt: float = field()
    _: KW_ONLY
    derivative: Literal["complex-step", "finite-difference", "jax"] = "complex-step"
    tangent: tuple[Linear, Linear] | None = None
    transpose: tuple[Linear, Linear] | None = None
    norm: Norm = field(default=None, repr=False, compare=False)  # type: ignore[assignment]
    scale: ArrayLike | None = field(default=None, repr=False, compare=False)
    check: bool = True
    positions: ArrayLike | None = field(default=None, repr=False, compare=False)
    period: ArrayLike | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        self._check_settings(("complex-step", "finite-difference", "jax"))
        for name in PARTS:
            check_function(name, getattr(self, name))
        for name in ("tangent", "transpose"):
            if (pair := getattr(self, name)) is None:
                continue
            if self.derivative == "jax":
                raise ValueError(f"give {name} or derivative='jax', not both")
            if not isinstance(pair, Sequence) or len(pair) != 2:
                raise ValueError(
                    f"{name} must be a pair of functions: for dynamics and dissipation"
                )
            for function in pair:
                check_function(f"each {name}", function, ("x", "dx"))
            object.__setattr__(self, name, tuple(pair))

    def __setstate__(self, state: dict) -> None:
        vars(self).update(state)
        if vars(self).pop("_functions", None) is not None:  # as pickled by the first release
            self.__post_init__()

    def _functions(self, signs: Signs) -> tuple[UserFunction, ...]:
        kind, scale = "hand" if self.tangent else self.derivative, vars(self)["scale"]
        given = zip(
            PARTS, self.tangent or (None,) * 2, self.transpose or ("jacobian",) * 2, strict=True
        )
        return tuple(
            UserFunction(name, getattr(self, name), self.size, kind, tangent, transpose, scale)
            for name, tangent, transpose in given
        )

    def _scheme(self, signs: Signs, terms: Sequence[Any]) -> Stepper:
        signed = list(zip((signs.dynamics, signs.diffusion), terms, strict=True))
        return RungeKutta(signed, self.size, signs.dynamics, self.dt)
