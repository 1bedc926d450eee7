"""Generated data, and steps that prepare data, for the experiments of the papers."""
