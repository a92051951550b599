"""The version. It is here, and not in the installed metadata, so that a clone runs without being installed."""

VERSION = "0.2.0"
