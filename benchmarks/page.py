"""Tables, printed as they are measured and then written into the benchmarks page."""

import re
from pathlib import Path

PAGE = Path(__file__).parent.parent / "docs" / "benchmarks.md"


class Table:
    """Its place in the page is between the comments `<!-- name -->` and `<!-- end -->`."""

    def __init__(self, name: str, *header: str) -> None:
        self.name, self.lines = name, []
        print()
        self.add(*header)
        self.add(*["---"] * len(header))

    def add(self, *cells: object) -> None:
        self.lines.append(f"| {' | '.join(map(str, cells))} |")
        print(self.lines[-1], flush=True)

    def __str__(self) -> str:
        return "\n".join(self.lines)


def duration(seconds: float) -> str:
    return f"{float(f'{1000 * seconds:.2g}'):g} ms" if seconds < 1 else f"{float(f'{seconds:.3g}'):g} s"


def multiple(ratio: float) -> str:
    return f"{float(f'{ratio:.2g}'):,g}x"


def timing(seconds: float, ours: float | None = None) -> str:
    return duration(seconds) if ours is None else f"{duration(seconds)} ({multiple(seconds / ours)})"


def write(folder: Path, parts: dict[str, str]) -> None:
    """Save the page in `folder`, with each named place filled."""
    text, out = PAGE.read_text(), folder / PAGE.name
    for name, part in parts.items():
        text, count = re.subn(rf"(<!-- {name} -->\n).*?(<!-- end -->)", rf"\1\n{part}\n\n\2", text, flags=re.DOTALL)
        if count != 1:
            raise ValueError(f"{PAGE} must have one place for {name!r}, got {count}")
    out.parent.mkdir(parents=True, exist_ok=True)
    out.write_text(text)
    print(f"Saved {out}")
