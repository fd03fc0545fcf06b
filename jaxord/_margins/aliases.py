"""The forms that margins can take."""

from collections.abc import Iterable, Mapping
from typing import Any, Protocol, TypeAlias

from jaxord._base.aliases import Frame, SupportsArray
from jaxord._margins.collection import Margins
from jaxord._margins.interface import Margin


class Distribution(Protocol):
    """A frozen `scipy.stats` distribution."""

    def support(self) -> Any: ...


MarginsLike: TypeAlias = (
    Margin | Margins | Distribution | Mapping[Any, Any] | Iterable[Any] | SupportsArray | Frame
)
"""A margin, a matrix of probabilities, or a list or a dict of margins in any form."""
