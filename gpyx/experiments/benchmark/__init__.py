"""``gpyx benchmark``, which checks and times each family of models on a device, and the harness that times them."""
