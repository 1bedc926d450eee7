""":class:`Task`: the data and options that every candidate of one call shares, and the reasons for what was chosen."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from ..encoding import Encoder
from ..models.base import Model

AnyModel = TypeVar("AnyModel", bound=Model)
WHY = "why this model"
"""The label of the summary's line on the class of the model."""


@dataclass
class Task:
    """The user's ``x`` and ``y``, the ``encoder`` that is fitted on them, and the keywords of every constructor."""

    x: Any
    y: Any
    num_rows: int
    encoder: Encoder
    options: dict[str, Any]
    progress: bool | None
    gentle_encoder: Encoder | None = None
    """One that is worth trying in place of ``encoder``, and is not fitted yet."""
    choices: dict[str, str] = field(default_factory=dict)
    """What was chosen and why, by the label that the summary gives it."""

    @property
    def num_dims(self) -> int:
        """The number of inputs that a kernel sees."""
        return len(self.encoder.features)

    def build(self, kind: Callable[..., AnyModel], **parts: Any) -> AnyModel:
        """An unfitted model of this class, with these keywords besides the shared ones."""
        return kind(self.x, self.y, **{"encoder": self.encoder, **self.options, **parts})

    def fit(self, model: AnyModel) -> AnyModel:
        """The model after its fit. Ctrl-C ends the whole call, since a half-fitted candidate cannot be judged."""
        if model.fit(progress=self.progress).history.stop_reason == "interrupted":
            raise KeyboardInterrupt
        return model
