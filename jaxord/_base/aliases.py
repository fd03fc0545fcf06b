from jax.typing import ArrayLike as Scalar

__all__ = ["Scalar"]
