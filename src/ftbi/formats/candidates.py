"""Which of a log's columns could have each role."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ..schemas.errors import InputError
from ..schemas.names import printable
from .column_names import TOTALS_ROLES, Role, bare_name, name_key, role_of
from .options import ReadOptions

HINT_SEPARATOR = ". Columns found: "


class MissingColumns(InputError):
    roles_found = 0
    """The number of roles that were found nevertheless."""


class Candidate(NamedTuple):
    column: str
    names: tuple[str, str]
    """The user's name and the canonical name."""
    role: Role
    rank: tuple[bool, int, bool]
    """Lower wins: --column beats any name, and a file's column beats a partition column."""


def _is_named(column: str, name: str, is_exact: bool) -> bool:
    return column == name if is_exact else name_key(name) in (name_key(column), bare_name(column))


class Candidates:
    """The candidate columns for each role. For totals, `synonyms` has other names for the roles."""

    def __init__(
        self,
        headers: Sequence[str],
        options: ReadOptions,
        synonyms: Mapping[str, str] | None = None,
    ) -> None:
        self.headers, self._options, self.is_totals = headers, options, synonyms is not None
        self.by_role: dict[tuple[str, str], list[Candidate]] = {}
        self.folders = {f"{key}=…": value for key, value in options.from_folders}
        named = [(h, h) for h in headers] + [(f"{k}=…", k) for k, _ in options.from_folders]
        renamed: dict[str, list[str]] = {}
        for canonical, user_name in options.columns:
            exact = [column for column, name in named if name == user_name]
            for column in exact or [
                c for c, name in named if name_key(name) == name_key(user_name)
            ]:
                renamed.setdefault(column, []).append(canonical)
        for column, name in named:
            for canonical in renamed.get(column, [(synonyms or {}).get(name, name)]):
                role = role_of(canonical)
                if role and (self.is_totals or role.name not in TOTALS_ROLES):
                    rank = column not in renamed, role.rank, column in self.folders
                    key = role.name, "" if role.name == "currency" else name_key(role.algorithm)
                    self.by_role.setdefault(key, []).append(
                        Candidate(column, (name, canonical), role, rank)
                    )

    @property
    def roles_found(self) -> int:
        return sum(
            any(c.column not in self.folders for c in group) for group in self.by_role.values()
        )

    @property
    def roles(self) -> set[str]:
        return {role for role, _ in self.by_role}

    def error(self, problem: str, hint: str) -> MissingColumns:
        found = ", ".join(printable(header, 40) for header in self.headers[:80]) or "none"
        error = MissingColumns(f"{problem}{HINT_SEPARATOR}{found}. {hint}")
        error.roles_found = self.roles_found
        return error

    def mapped(self, role: str, algorithm: str = "") -> str | None:
        """Returns the user's name for the role, if --column maps one."""
        for canonical, user_name in self._options.columns:
            if (role_of(canonical) or "?")[:2] == (role, algorithm.lower()):
                return user_name
        return None

    def best(self, role: str, algorithm: str = "") -> Candidate:
        candidates, name = self.by_role.get((role, name_key(algorithm)), []), role + algorithm
        if not candidates and (user_name := self.mapped(role, algorithm)):
            raise self.error(f"no {name} column", f"--column names {user_name}, which is not there")
        best_rank = min((match.rank for match in candidates), default=None)
        if len(candidates := [match for match in candidates if match.rank == best_rank]) != 1:
            raise self.error(
                f"{len(candidates)} columns could be {name}" if candidates else f"no {name} column",
                f"Say which it is with --column {name}=YOUR_COLUMN"
                + ("" if self.by_role else ", or if this is no log, leave it out"),
            )
        return candidates[0]

    def optional(self, role: str) -> str | None:
        return self.best(role).column if self.mapped(role) or (role, "") in self.by_role else None

    def named(self, name: str) -> str | None:
        """The column with this name, which has no role. Case and punctuation may differ."""
        for is_exact in (True, False):
            for columns in (self.headers, self.folders):
                found = [c for c in columns if _is_named(c.removesuffix("=…"), name, is_exact)]
                if len(found) > 1:
                    raise self.error(f"{len(found)} columns could be {name}", "Rename one")
                if found:
                    return found[0]
        return None

    def algorithms(self, prefix: str) -> dict[str, Candidate]:
        return {
            key: candidates[0] for (role, key), candidates in self.by_role.items() if role == prefix
        }

    def currencies(self, algorithms: Sequence[str]) -> dict[str, bool]:
        """Returns the columns that certainly hold the currency, or else the likely ones."""
        candidates, keys = self.by_role.get(("currency", ""), []), {*map(name_key, algorithms)}
        if self.mapped("currency"):
            chosen = [match for match in candidates if not match.rank[0]] or [self.best("currency")]
        else:
            chosen = [c for c in candidates if not c.role.rank or c.role.algorithm in keys]
        guessed = {match.column: False for match in candidates if match.role.rank == 1}
        return {match.column: True for match in chosen} or guessed
