"""Derivatives by JAX, compiled and in float64. JAX is imported only when it is asked for."""

import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from qilib.checks import Array
from qilib.linear.stepping import MissingTransposeError
from qilib.models.schemes.runge_kutta import Term
from qilib.models.user.derivatives import wrong_result
from qilib.source import digest


def require_jax() -> Any:
    """Return the module, or say how to get it."""
    try:
        import jax
    except ImportError as error:
        message = "derivative='jax' needs JAX: run pip install -e '.[jax]' in the book's clone"
        raise ImportError(message) from error
    return jax


class Trace:
    """What a function of one state computes now, with its parameters as they now are.

    JAX would read them whenever it next compiled, so that some calls saw a change and some not.
    """

    def __init__(self, name: str, function: Callable, size: int) -> None:
        self.name, jax = name, require_jax()

        def value(x: Any) -> Any:
            result = jax.numpy.asarray(function(x))
            if result.shape != (size,) or result.dtype.kind not in "fiu":
                raise wrong_result(name, size, result)
            if result.dtype.kind == "f" and result.dtype != np.float64:
                raise ValueError(f"{name} must compute in float64, but returns {result.dtype}")
            return result.astype(np.float64)

        with jax.enable_x64(True):
            try:
                self._traced = jax.make_jaxpr(value)(np.zeros(size))
            except TypeError as error:  # JAX's own errors of tracing are of this kind
                raise ValueError(
                    f"JAX cannot trace {name}: write it with jax.numpy, with no assignment to "
                    f"arrays and no branch on their values. {str(error).splitlines()[0]}"
                ) from error
        self._text = re.sub("0x[0-9a-f]+", "", str(self._traced.jaxpr))
        self._constants = [digest(one.tobytes()) for one in _constants(self._traced)]

    def is_same(self, other: "Trace") -> bool:
        """Say whether two traces compute the same."""
        return (self._text, self._constants) == (other._text, other._constants)

    def differentiated(self) -> Term:
        """Return the function with its tangent and transpose, for use inside `compiled`."""
        jax, name = require_jax(), self.name
        constants = [c.copy() if isinstance(c, np.ndarray) else c for c in self._traced.consts]
        single = [c.ravel() for c in _constants(self._traced) if c.dtype == np.float32]
        if any((c.view(np.uint32) & 0xFF).any() for c in single):  # so it was rounded
            warnings.warn(
                f"{name} uses an array in single precision, which is JAX's default: make its "
                "constants with NumPy, or first call jax.config.update('jax_enable_x64', True)",
                stacklevel=2,
            )

        def value(x: Any) -> Any:
            return jax.core.eval_jaxpr(self._traced.jaxpr, constants, x)[0]

        def forward(x: Any, dx: Any) -> Any:
            return jax.jvp(value, (x,), (dx,))[1]

        def reverse(x: Any, dy: Any) -> Any:
            try:
                return jax.vjp(value, x)[1](dy)[0]
            except (ValueError, NotImplementedError) as error:
                raise MissingTransposeError(
                    f"JAX has no transpose for {name}: give its loops a fixed length, as lax.scan "
                    f"does, or give it a custom_vjp rule. {str(error).splitlines()[0]}"
                ) from error

        def tangent(x: Any, dx: Any) -> Any:
            try:
                if "custom_vjp" not in self._text:
                    return forward(x, dx)
                # With only a reverse rule, the tangent is the transpose of the transpose.
                return jax.vjp(lambda dy: reverse(x, dy), jax.numpy.ones_like(x))[1](dx)[0]
            except (TypeError, ValueError, NotImplementedError) as error:
                raise ValueError(
                    f"JAX has no tangent for {name}: give it a custom_jvp rule, or turn on "
                    "jax_enable_x64 and pass derivative='finite-difference'. "
                    f"{str(error).splitlines()[0]}"
                ) from error

        return Term(value, tangent, reverse)


def _constants(part: Any) -> Iterator[np.ndarray]:
    """Yield the arrays that a trace holds, at any depth."""
    jax = require_jax()
    for constant in getattr(part, "consts", ()):
        if jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key):
            constant = jax.random.key_data(constant)
        yield np.asarray(constant)
    for equation in getattr(getattr(part, "jaxpr", part), "eqns", ()):
        yield from (np.asarray(one.val) for one in equation.invars if hasattr(one, "val"))
        for inner in jax.tree.leaves(equation.params):
            yield from _constants(inner)


def compiled(term: Term) -> Term:
    """Compile the three functions, to take NumPy arrays of which the last may be (..., size)."""
    return Term(_on_rows(term.value, 0), _on_rows(term.tangent, 1), _on_rows(term.transpose, 1))


def compiled_several(transpose: Callable) -> Callable[[Array, Array], Array]:
    """Compile transposed steps through states (k, size), last first.

    A transposed step needs room for dozens of states, which JAX asks of the system at each call.
    On a large model that can cost more than the step.
    """
    scan = require_jax().lax.scan
    return _on_rows(
        lambda states, dy: scan(lambda v, x: (transpose(x, v), None), dy, states, reverse=True)[0],
        1,
    )


def _on_rows(function: Callable, shared: int) -> Callable[..., Array]:
    jax = require_jax()
    one, many = jax.jit(function), jax.jit(jax.vmap(function, (*[None] * shared, 0)))

    def run(*arguments: Array) -> Array:
        *first, rows = arguments
        with jax.enable_x64(True):  # for this call alone, and not for the user's other work
            if rows.ndim == 1:
                result = np.array(one(*first, rows))
            else:
                result = np.array(many(*first, rows.reshape(-1, rows.shape[-1])))
        if shared and not np.isfinite(result).all():
            raise ValueError(
                "JAX's derivative of the model is NaN or infinite, though the model is finite. "
                "Look for a sqrt, log, power, norm or division at the edge of its domain, even in "
                "the branch of a where() that is not taken, and guard its argument with where()"
            )
        return result.reshape(rows.shape)

    return run
