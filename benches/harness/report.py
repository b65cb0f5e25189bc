"""Formats results as Markdown that also reads well in a terminal."""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, TypeVar

Row = TypeVar("Row")
Bound = Literal["at least", "at most", "over"]

MEETS = {"at least": operator.ge, "at most": operator.le, "over": operator.gt}


@dataclass(frozen=True)
class Table:
    rows: Sequence[Mapping[str, str]]
    caption: str = ""

    def markdown(self) -> str:
        heads = list(self.rows[0])
        widths = [max(len(head), *(len(row[head]) for row in self.rows)) for head in heads]
        numeric = [all(row[head][:1].isdigit() for row in self.rows) for head in heads]

        def line(cells: Sequence[str]) -> str:
            columns = zip(cells, widths, numeric, strict=True)
            padded = (cell.rjust(n) if right else cell.ljust(n) for cell, n, right in columns)
            return f"| {' | '.join(padded)} |"

        rules = [
            (":" if right else "").rjust(n, "-") for n, right in zip(widths, numeric, strict=True)
        ]
        lines = [line(heads), line(rules), *(line([row[h] for h in heads]) for row in self.rows)]
        return "\n".join([*lines, "", self.caption]).rstrip()


@dataclass(frozen=True)
class Target:
    name: str
    measured: float
    bound: Bound
    limit: float

    @property
    def met(self) -> bool:
        return bool(MEETS[self.bound](self.measured, self.limit))


@dataclass(frozen=True)
class Result:
    tables: Sequence[Table]
    # None stands for a target whose rows --peers left out.
    targets: Sequence[Target | None] = ()
    chart: str | None = None

    def figures(self) -> str:
        """Returns the tables without the targets, for the docs."""
        return joined(self.tables)

    def markdown(self) -> str:
        return joined([*self.tables, targets_table(self.targets)])


def joined(tables: Sequence[Table]) -> str:
    return "\n\n".join(table.markdown() for table in tables if table.rows)


def ratio(
    name: str,
    ours: Row | None,
    theirs: Row | None,
    of: Callable[[Row], float],
    bound: Bound,
    limit: float,
) -> Target | None:
    if ours is None or theirs is None:
        return None
    return Target(name, of(ours) / of(theirs), bound, limit)


def targets_table(targets: Sequence[Target | None]) -> Table:
    rows = [
        {
            "Target": target.name,
            "Measured": figure(target.measured),
            "Wanted": f"{target.bound} {target.limit:g}",
            "Result": "met" if target.met else "**missed**",
        }
        for target in targets
        if target
    ]
    return Table(rows)


def figure(value: float) -> str:
    """Rounds to three significant digits. Any more would be noise."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if rounded >= 100 else f"{rounded:#.3g}"
