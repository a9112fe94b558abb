import types

import pytest

from torchdewa.kernels.gpu import self_check


@pytest.fixture
def kernels(monkeypatch):
    """The modules of the Triton back end, with nothing checked or warned of yet."""
    monkeypatch.setattr(self_check, "_verdicts", {})
    monkeypatch.setattr(self_check, "_told", set())
    pytest.importorskip("triton", exc_type=ImportError)
    from torchdewa.kernels.gpu import backend, form, memory, plan

    if form.INTERPRETS:
        _hurry_the_interpreter(monkeypatch)
    return types.SimpleNamespace(backend=backend, memory=memory, plan=plan)


def _hurry_the_interpreter(monkeypatch):
    """It would patch the language anew in each function, and look for overflows that we want."""
    from triton.runtime import interpreter

    patched = set()

    def call(function, *arguments, **keywords):
        module = function.fn.__module__
        if module.startswith("triton") and module not in patched:
            patched.add(module)
            interpreter._patch_lang(function.fn)
        return function.rewrite()(*arguments, **keywords)

    options = interpreter.InterpreterOptions(sanitize_overflow=False)
    monkeypatch.setattr(interpreter.interpreter_builder, "options", options)
    monkeypatch.setattr(interpreter.InterpretedFunction, "__call__", call)
