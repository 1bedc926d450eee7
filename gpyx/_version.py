"""The release's number. Files and checkpoints record it, and only the release that wrote a checkpoint resumes it."""

__version__ = "0.2.0"
