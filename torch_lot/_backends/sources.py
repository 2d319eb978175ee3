"""What the compiled core is built from. setup.py runs this file too, so it imports nothing of the package."""

import hashlib
import re
from pathlib import Path

_PACKAGE = Path(__file__).parent.parent
# Each C++ namespace of constants, and the folder whose tuning.py has them.
_FOLDERS = {"runtime": "_runtime", "low_rank": "low_rank", "sinkhorn": "sinkhorn", "assignment": "assignment"}


def _source() -> str:
    return "".join(path.read_text("utf-8") for path in sorted(_PACKAGE.glob("*/core/*.[ch]pp")))


def constants_header() -> str:
    """The text of constants.hpp: each tuning constant that the core's source names."""
    source, lines = _source(), ["#pragma once", "#include <cstddef>"]
    for namespace, folder in _FOLDERS.items():
        values: dict[str, float] = {}
        exec((_PACKAGE / folder / "tuning.py").read_text("utf-8"), values)
        for name in sorted(set(re.findall(rf"\b{namespace}::([A-Z]\w*)", source))):
            kind = "std::ptrdiff_t" if isinstance(values[name], int) else "double"
            lines.append(f"namespace torch_lot::{namespace} {{ constexpr {kind} {name} = {values[name]!r}; }}")
    return "\n".join(lines) + "\n"


def fingerprint() -> str | None:
    """A hash of the core's source and constants, or None where the package was installed without that source."""
    source = _source()
    return "h" + hashlib.sha256((source + constants_header()).encode()).hexdigest() if source else None


if __name__ == "__main__":
    print(constants_header() + f"// {fingerprint()}")
