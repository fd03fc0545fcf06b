"""Two ways to compile beside `jax.jit`, which both shorten the wait for a first result.

On a small problem, compiling takes far longer than running, and `jax.jit` compiles anew for every
shape. A `kernel` pads small arguments to a size class, so that many shapes share a program, and
asks XLA to optimise less. `jit_if_traced` joins kernels in Python, so that those which a call does
not need are never compiled.
"""

import dataclasses
import functools
import inspect
import weakref
from collections.abc import Callable, Hashable, Mapping, MutableMapping, Sequence
from typing import Any, Generic, ParamSpec, TypeVar

import jax

from jaxord._base.placement import is_eager, is_traced, may_visit_host
from jaxord._runtime.efforts import Effort, options_for
from jaxord._runtime.executables import prepare
from jaxord._runtime.platform import on_cpu
from jaxord._runtime.sharding import with_auto_axes
from jaxord._runtime.sizes import FREE_WORK, ROWS, Axes, Axis, choose_classes, has_long_axis
from jaxord._runtime.threads import cores
from jaxord._runtime.usage import Usage, signature

P = ParamSpec("P")
T = TypeVar("T")
_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")  # These need `jit` itself.


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A compiled function. `run` calls it, without its static arguments."""

    run: Any

    @functools.cached_property
    def scratch_bytes(self) -> int:
        return getattr(self.run.memory_analysis(), "temp_size_in_bytes", 0)


def _keyword_only(function: Callable[..., object]) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [param.name for param in parameters if param.kind is param.KEYWORD_ONLY]


@dataclasses.dataclass(eq=False)
class Kernel(Generic[P, T]):
    """What the `kernel` decorator makes. It has the signature of its function."""

    function: Callable[P, T]
    pad: Mapping[str, Axes]
    crop: Axes | Sequence[Axes] | None
    effort: Effort | Callable[..., Effort]
    donate: tuple[str, ...]
    work: Callable[..., float] | None

    def __post_init__(self) -> None:
        names = list(inspect.signature(self.function).parameters)
        self._padded_at = {names.index(name): axes for name, axes in self.pad.items()}
        self._jitted = jax.jit(
            self.function, static_argnames=_keyword_only(self.function), donate_argnames=self.donate
        )
        # By the traced function, so that `jax.clear_caches` frees them too.
        self._programs: MutableMapping[Any, dict[Hashable, Program]] = weakref.WeakKeyDictionary()
        self._usage = Usage()

    def __call__(self, *args: P.args, **static: P.kwargs) -> T:
        """Runs the function: padded to a size class if it can be, and otherwise as `jit` would."""
        effort = self.effort(*args) if callable(self.effort) else self.effort
        if self.crop is None:
            return self._run(effort, args, static)

        sizes: dict[Axis, int] = {}
        for position, axes in self._padded_at.items():
            sizes |= axes.sizes(args[position])

        def work(classes: dict[Axis, int]) -> float:
            values = sum(axes.count(args[at], classes) for at, axes in self._padded_at.items())
            return values * (1 if self.work is None else self.work(classes, **static))

        classes = choose_classes(sizes, work)
        if classes is None or not may_visit_host(args):
            return self._run("usual", args, static)

        call = signature(args, *static.items())
        if self._usage.is_hot(call):  # It has earned an optimised program for its exact shapes.
            return self._on_host("wide", args, static, {})

        with self._usage.timing(call):
            padded = list(args)
            for position, axes in self._padded_at.items():
                padded[position] = axes.padded(args[position], classes)
            added = {axis: classes[axis] - size for axis, size in sizes.items()}
            if has_long_axis(classes) or (ROWS in classes and work(classes) > FREE_WORK):
                # There is then enough work to repay optimising.
                effort = "usual"
            return self._on_host(effort, padded, static, added)

    def _on_host(
        self, effort: Effort, args: Sequence[object], static: dict[str, Any], added: dict[Axis, int]
    ) -> Any:
        """Runs the function, and returns NumPy arrays without the entries that padding `added`."""
        if jax.config.jax_transfer_guard_host_to_device:  # type: ignore[attr-defined]
            args = jax.device_put(args)  # A guard allows only explicit transfers.
        with jax.debug_nans(False), jax.debug_infs(False):  # Padding may compute anything.
            found = self._run(effort, args, static)
        found = found if on_cpu() else jax.device_get(found)  # A CPU has nothing to fetch.
        if isinstance(self.crop, Axes):
            return self.crop.cropped(found, added)
        parts = [
            axes.cropped(part, added) for axes, part in zip(self.crop or (), found, strict=True)
        ]
        rebuild = getattr(type(found), "_make", tuple)  # A named tuple keeps its type.
        return rebuild(parts)

    def compile(self, *args: object, copies: int = 1, **static: object) -> Program:
        """The program for exactly these shapes, of which `copies` will run at once on threads."""
        effort: Effort = "one core" if copies >= cores() else "wide"
        return self._program(effort, args, static)

    def _run(self, effort: Effort, args: Sequence[object], static: dict[str, Any]) -> Any:
        is_debugged = any(getattr(jax.config, name) for name in _DEBUGGING)
        if is_debugged or not is_eager(args):
            return self._jitted(*args, **static)
        return self._program(effort, args, static).run(*args)

    def _program(self, effort: Effort, args: Sequence[object], static: dict[str, Any]) -> Program:
        """Efforts that come to the same options share one."""
        traced, options = self._jitted.trace(*args, **static), options_for(effort)
        leaves = jax.tree.leaves(args)
        places = (leaf.sharding if getattr(leaf, "committed", False) else None for leaf in leaves)
        programs, key = self._programs.setdefault(traced.jaxpr, {}), (options, *places)
        if key not in programs:
            programs[key] = Program(prepare(traced, args, options)())
        return programs[key]


def kernel(
    *,
    pad: Mapping[str, Axes] | None = None,
    crop: Axes | Sequence[Axes] | None = None,
    effort: Effort | Callable[..., Effort] = "least",
    donate: tuple[str, ...] = (),
    work: Callable[..., float] | None = None,
) -> Callable[[Callable[P, T]], Kernel[P, T]]:
    """`jax.jit` for a function that eager code calls. Its keyword-only arguments are static.

    Pass its other arguments by position. With `crop`, a shape that is called very often is
    compiled again, unpadded and optimised.

    Args:
        pad: The axes of the arguments that are padded to a size class.
        crop: The axes of the result, or of each of its parts. With it, small eager calls run in a
            size class and return NumPy arrays, and all others are compiled as usual.
        effort: How hard to optimise an eager call, or a function of the arguments that says so.
        donate: The arguments whose memory the result may take.
        work: How many times the kernel goes through each padded value, if that is many. It takes
            the axes' sizes and the static arguments.
    """
    return lambda function: Kernel(function, pad or {}, crop, effort, donate, work)


def jit_if_traced(function: Callable[P, T]) -> Callable[P, T]:
    """Jits a function only when its arguments are traced. Its keyword-only arguments are static.

    This is for a function that joins kernels by `run_if`. With concrete arguments it runs in
    Python, so a kernel that is not needed is never compiled. With traced ones it is jitted, so that
    it is traced once. It is also inlined, or JAX would differentiate, lower and copy it again for
    each level of nested calls.
    """
    jitted = jax.jit(function, static_argnames=_keyword_only(function), inline=True)

    @functools.wraps(function)
    def run(*args: P.args, **static: P.kwargs) -> T:
        if is_traced(args):
            return with_auto_axes(jitted, args, static)
        return function(*args, **static)

    return run
