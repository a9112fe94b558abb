"""The parts of an object that change with use, and say nothing about what it is.

A wrong skip lets a stale score count, while a missed one only pays for scores again. So these rules
are narrow.
"""

import functools
import inspect
import itertools
import numbers
import re
from typing import Any

# Objects from these modules are connections, locks, logs or random states.
_MACHINERY = frozenset(
    "_asyncio _io _queue _random _socket _ssl _thread aiohttp anyio asyncio concurrent contextvars "
    "httpcore httpcore2 httpx httpx2 logging multiprocessing queue random requests "
    "socket sqlite3 ssl threading tqdm urllib3 weakref".split()
)
# Attributes that a library fills at random, or on first use.
_VOLATILE = {
    "dspy": {"stage"},
    "inspect_ai": {"id"},  # Of a chat message. A sample's id is kept: see `is_volatile`.
    "openai": {"_platform", "api_key"},
    "anthropic": {"_platform", "api_key", "auth_token"},
}

# A name is bookkeeping if it has one of these words, and no words but these and the fillers.
_RECORDS = frozenset("call calls counter counters usage stats statistics".split())
# These may also be content, as a chat's `history` is. They count if the constructor takes them.
_LOGS = frozenset("cache cached history log logs memo requests seen trace traces".split())
_TALLIES = frozenset(
    "cost count counts elapsed errors failures hits latency misses paid request requests retries "
    "spent time timestamp tokens used".split()
)
_FILLERS = frozenset(
    "api at completion created input last llm made n num of output prompt response started token "
    "total".split()
)
_ALL_WORDS = _RECORDS | _LOGS | _TALLIES | _FILLERS


@functools.lru_cache(maxsize=1024)
def is_machinery(kind: type) -> bool:
    if kind.__name__ == "URL":  # It says which server a client talks to.
        return False
    if kind is itertools.count:
        return True
    modules = [str(base.__module__) for base in kind.__mro__]
    return any(m.partition(".")[0] in _MACHINERY or m.startswith("numpy.random") for m in modules)


@functools.lru_cache(maxsize=4096)
def is_volatile(kind: type, name: str) -> bool:
    """Whether this attribute is never content, in a model or in an example."""
    if isinstance(inspect.getattr_static(kind, name, None), functools.cached_property):
        return True
    if name in ("__pydantic_fields_set__", "__fields_set__", "__orig_class__"):
        return True
    if name == "id" and not kind.__name__.startswith("ChatMessage"):
        return False
    libraries = {str(base.__module__).partition(".")[0] for base in kind.__mro__}
    return any(name in _VOLATILE.get(library, ()) for library in libraries)


def is_bookkeeping(name: str, value: Any, owner: type | None = None) -> bool:
    """Whether a model's attribute, or a variable that it uses, is a counter or a log."""
    words = set(re.findall(r"[A-Z]?[a-z]+|[A-Z]+|\d+", name))
    words = {word.lower() for word in words}
    if isinstance(value, str | bool) or callable(value) or not words <= _ALL_WORDS:
        return False
    if words & _RECORDS:
        return True
    if owner is not None and name.lstrip("_") in _arguments_of(owner):
        return False
    return bool(words & _LOGS or (words & _TALLIES and isinstance(value, numbers.Number)))


@functools.lru_cache(maxsize=1024)
def _arguments_of(kind: type) -> frozenset[str]:
    """The names that the class's constructors take, and the fields that it declares."""
    names = set(getattr(kind, "model_fields", ()))
    for base in kind.__mro__:
        code = getattr(vars(base).get("__init__"), "__code__", None)
        if code is not None:
            names.update(code.co_varnames[: code.co_argcount + code.co_kwonlyargcount])
    return frozenset(names)
