"""What the keys of one memoized function start with."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from types import CellType, FunctionType, MethodType
from typing import Any

from . import describe, names


class Identity:
    """A function is described when it is decorated. Two things can be known only at its first call:
    whether its name has come to stand for it, and the variables that had no value yet."""

    def __init__(self, function: Callable[..., Any], name: str | None) -> None:
        self._function = function
        self._prefix = None if name is None else f"memoize:{name}:".encode()
        # The object that a method is bound to is one more argument, and may change between calls.
        self.is_fixed = name is not None or not isinstance(function, MethodType)
        if name is not None:
            return
        inner = names.without_caches(function)
        self._is_named = isinstance(inner, FunctionType) and "<" not in inner.__qualname__
        with self._explained():
            self._first = (
                describe.owner_of_name(inner) if self._is_named else describe.digest(inner)
            )
        self._unset = [number for number, cell in enumerate(self._cells()) if cell == CellType()]

    def prefix(self) -> bytes:
        if self._prefix is None or not self.is_fixed:
            with self._explained():
                digest = self._digest()
            label = getattr(self._function, "__name__", type(self._function).__name__)
            self._prefix = prefix = f"memoize:{label}:{digest}:".encode()
            return prefix
        return self._prefix

    def __getstate__(self) -> dict[str, Any]:
        # In another process the function's name may stand for nothing.
        with contextlib.suppress(TypeError):
            self.prefix()
        return vars(self)

    def _digest(self) -> str:
        inner = names.without_caches(self._function)
        if not self.is_fixed:
            return describe.digest(inner)
        if self._is_named:
            has_namesakes = names.is_redefined(inner) or names.is_decorated_in_notebook(inner)
            owns_name = names.depth_under_name(inner) == 0 and not has_namesakes
            return self._first if owns_name else describe.digest(inner)
        cells, (*_, innermost) = self._cells(), names.layers(inner)
        late = [
            (number, cells[number])
            for number in self._unset
            if cells[number] != CellType()
            and all(layer is not innermost for layer in names.layers(cells[number].cell_contents))
        ]
        return describe.digest((self._first, late)) if late else self._first

    def _cells(self) -> list[CellType]:
        functions = (it for it in names.layers(self._function) if isinstance(it, FunctionType))
        return [
            cell for it in functions if not names.is_memoized(it) for cell in it.__closure__ or ()
        ]

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except describe.UnknownContent as error:
            raise TypeError(
                f"cannot tell {self._function!r} from others like it, as it depends on {error}; "
                "give memoize a `name`, and another for each one that could give other results"
            ) from None
