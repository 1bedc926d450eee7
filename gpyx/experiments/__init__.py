"""The ``gpyx`` command: experiments described by TOML files. Nothing else in the package imports it."""
