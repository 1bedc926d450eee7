"""The file format behind ``model.save`` and :func:`gpyx.load`. It knows parts, such as kernels, and no model class."""

__all__: list[str] = []
