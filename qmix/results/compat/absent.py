"""Members of statsmodels' classes that have no meaning here. Each says why, and what to use."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from typing import Any, NamedTuple

from qmix.errors import NotAvailableError


class _Refusal(NamedTuple):
    """A descriptor. With ``__getattr__``, a property's own `NotAvailableError` would be lost."""

    message: str

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        if instance is None:
            return self
        raise NotAvailableError(self.message)


class Absences:
    """A subclass lists `absent`: for names between spaces, the reason. `dir` leaves them out."""

    def __init_subclass__(cls, absent: Mapping[str, str] | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        for names, reason in (absent or {}).items():
            for name in names.split():
                setattr(cls, name, _Refusal(f"qmix has no {name}. {reason}"))

    def __dir__(self) -> list[str]:
        return [
            name
            for name in super().__dir__()
            if not isinstance(inspect.getattr_static(self, name, None), _Refusal)
        ]
