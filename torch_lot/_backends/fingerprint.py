"""Tells a compiled core from one that was built before its source changed. setup.py runs this file too."""

import hashlib
from pathlib import Path


def fingerprint() -> str | None:
    """A hash of the core's source, or None where the package was installed without it."""
    sources = sorted((Path(__file__).parent / "core").glob("*.[ch]pp"))
    return "h" + hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest() if sources else None
