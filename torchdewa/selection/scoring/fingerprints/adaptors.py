"""What counts in the types of Python and of well-known libraries, where not every attribute does.

An adaptor gets a thing and its attributes, and gives the attributes that count. It is entered under
the top package and the name of a class, so no library is imported for it, and serves the
subclasses too. A type without one counts in full.
"""

import copy
import functools
import random
from collections.abc import Callable
from typing import Any

from ....support.optional_torch import loaded_torch

Attributes = dict[str, Any]
Adaptor = Callable[[Any, Attributes], Attributes]


def _only(*names: str) -> Adaptor:
    return lambda thing, _: {name: getattr(thing, name, None) for name in names}


def _without(*names: str) -> Adaptor:
    return lambda _, attributes: {k: v for k, v in attributes.items() if k not in names}


def _as(content: Callable[[Any], Any]) -> Adaptor:
    return lambda thing, _: {"content": content(thing)}


def handle(thing: Any, attributes: Attributes) -> Attributes:
    """For a lock, a log, a connection or a pool. What lies behind it cannot be seen."""
    return {}


def _module(module: Any, attributes: Attributes) -> Attributes:
    """Of what torch keeps in every module, the mode, tensors, layers and forward hooks count."""
    own = {k: v for k, v in attributes.items() if k not in _attributes_of_any_module()}
    own.pop("_compiled_call_impl", None)  # `module.compile()` computes the same.
    own.pop("_compile_kwargs", None)  # Once it is imported, Lightning notes these on a model.
    own["training"] = attributes.get("training")
    own["(layers)"] = [name for name, _ in module.named_children()]
    for table in ("_parameters", "_buffers", "_modules"):
        own |= dict(attributes.get(table, {}).items())
    # The keys of the hooks come from a counter of the whole process.
    return own | {name: list(attributes[name].values()) for name in _HOOKS}


_HOOKS = ("_forward_pre_hooks", "_forward_hooks")


@functools.cache
def _attributes_of_any_module() -> frozenset[str]:
    return frozenset(vars(loaded_torch().nn.Module()))


def _script_module(module: Any, _: Attributes) -> Attributes:
    """A frozen module has its weights among the constants of its code."""
    compiled = module._c
    methods = {name: compiled._get_method(name) for name in compiled._method_names()}
    settings = loaded_torch()._C._jit_debug_module_iterators(compiled)["named_attributes"]
    is_layer = dict(module.named_children()).__contains__
    own = {name: value for name, value in settings if not is_layer(name)}
    return own | dict(module.named_children()) | {k: _script_code(v) for k, v in methods.items()}


def _script_code(method: Any) -> list[Any]:
    """The graph's own text numbers its classes and values in the order of their making."""
    steps = []
    places: dict[int, int] = {}
    waiting = [method.inlined_graph]
    for block in waiting:
        for value in block.inputs():
            places[value.unique()] = len(places)
        for node in block.nodes():
            settings = {name: getattr(node, node.kindOf(name)) for name in node.attributeNames()}
            if node.kind() == "prim::Constant":
                settings = {"value": lambda _, node=node: node.output().toIValue()}
            inputs = [places.get(value.unique()) for value in node.inputs()]
            steps.append([node.kind(), inputs, {k: read(k) for k, read in settings.items()}])
            for value in node.outputs():
                places[value.unique()] = len(places)
            waiting += node.blocks()
        steps.append([places.get(value.unique()) for value in block.outputs()])
    return steps


def _graph_module(module: Any, attributes: Attributes) -> Attributes:
    """Its `forward` is generated from the graph, and counts as its class's code."""
    records = "_graph _code _lineno_map _guards_fn meta example_inputs range_constraints"
    return _without(*records.split())(module, attributes)


def _fast_tokenizer(tokenizer: Any, attributes: Attributes) -> Attributes:
    """Each call sets the padding and the truncation anew, from the call's own arguments."""
    kept = _without("deprecation_warnings")(tokenizer, attributes)
    if "_tokenizer" in kept:
        stages = "model normalizer pre_tokenizer post_processor decoder".split()
        added = sorted(kept["_tokenizer"].get_added_tokens_decoder().items())
        kept["_tokenizer"] = [added, *(getattr(kept["_tokenizer"], name) for name in stages)]
    return kept


def _partial(partial: Any, _: Attributes) -> Attributes:
    given = {f"(argument {place})": value for place, value in enumerate(partial.args)}
    return {"(function)": partial.func, **given, **partial.keywords}


def _table(table: Any, _: Attributes) -> Attributes:
    """A row's own label does not count, so that a row is the same wherever it stands."""
    labels = {"axes": [axis.tolist() for axis in table.axes]}
    if table.ndim == 1:
        return labels | {"values": table.to_numpy()}
    return labels | {"values": [column.to_numpy() for _, column in table.items()]}


def _picture(picture: Any, _: Attributes) -> Attributes:
    return {"content": [picture.mode, picture.size, picture.getpalette(), picture.tobytes()]}


_HANDLES = """
    _thread.lock _thread.RLock threading.Condition threading.Event threading.Semaphore
    threading.Thread _queue.SimpleQueue multiprocessing.SemLock multiprocessing.Pool
    concurrent.Executor asyncio.AbstractEventLoop asyncio._LoopBoundMixin logging.Logger
    logging.Handler _io.TextIOWrapper _io.BufferedWriter _socket.socket ssl.SSLContext
    sqlite3.Connection sqlite3.Cursor os._Environ _abc._abc_data tqdm.tqdm aiohttp.BaseConnector
    urllib3.PoolManager httpcore.ConnectionPool httpcore.AsyncConnectionPool
    httpcore2.ConnectionPool httpcore2.AsyncConnectionPool torchdewa.Chooser
""".split()
_BY_NAME = "getset_descriptor member_descriptor method_descriptor wrapper_descriptor".split()

_ADAPTORS: dict[str, Adaptor] = {
    **dict.fromkeys(_HANDLES, handle),
    **{f"builtins.{name}": _only("__qualname__") for name in _BY_NAME},
    "builtins.builtin_function_or_method": _only("__qualname__", "__self__"),
    "builtins.method-wrapper": _only("__name__", "__self__"),
    "builtins.method": _only("__func__", "__self__"),
    "builtins.classmethod": _only("__func__"),
    "builtins.staticmethod": _only("__func__"),
    "builtins.property": _only("fget", "fset"),
    "builtins.mappingproxy": _as(dict),
    **{f"builtins.dict_{view}": _as(list) for view in ("keys", "values", "items")},
    "collections.defaultdict": _only("default_factory"),
    "functools.partial": _partial,
    "functools._lru_cache_wrapper": _only("__wrapped__"),
    "itertools.count": _as(lambda counter: float(repr(counter)[6:-1].partition(",")[0])),
    # A random state goes by one number. So its seed counts, unless a run draws from it.
    "random.Random": _as(lambda generator: hash(random.Random.getstate(generator)[1])),
    "numpy.Generator": _as(lambda generator: copy.deepcopy(generator).random()),
    "numpy.RandomState": _as(lambda generator: copy.deepcopy(generator).random()),
    "torch.Generator": _as(lambda generator: hash(tuple(generator.get_state().tolist()))),
    "pathlib.PurePath": _as(str),
    "enum.Enum": _without("_sort_order_", "__objclass__"),
    "weakref.ReferenceType": _as(lambda reference: reference()),
    "_thread._local": lambda _, attributes: attributes,
    "_contextvars.ContextVar": _as(lambda variable: variable.get(None)),
    "numba.Dispatcher": _only("py_func"),
    "pandas.NDFrame": _table,
    "PIL.Image": _picture,
    "pydantic.BaseModel": _without("__pydantic_fields_set__", "__fields_set__"),
    "pydantic.FieldInfo": _without("_attributes_set"),
    "sklearn._VectorizerMixin": _without("_stop_words_id"),  # It is an address.
    "torch.device": _only(),
    "torch.Module": _module,
    "torch.OptimizedModule": _only("_orig_mod"),
    "torch.GraphModule": _graph_module,
    "torch.ExportedProgram": _only("graph_module", "state_dict", "constants"),
    "torch.ScriptModule": _script_module,
    "torch.ScriptFunction": _as(_script_code),
    "transformers.GenerationConfig": _without("_original_object_hash"),
    "transformers.Pipeline": _without("call_count"),
    "transformers.PreTrainedTokenizerBase": _fast_tokenizer,
    "openai.BaseClient": _without("api_key", "_platform"),
    "anthropic.BaseClient": _without("api_key", "auth_token", "_platform"),
    "dspy.Predict": _without("stage"),  # It is random, as is the next.
    "inspect_ai.ChatMessageBase": _without("id"),
}


@functools.lru_cache(maxsize=1024)
def adaptors_for(kind: type) -> list[Adaptor]:
    """Those of the class and of its bases. The most general comes first."""
    names = (f"{str(base.__module__).partition('.')[0]}.{base.__name__}" for base in kind.__mro__)
    return [_ADAPTORS[name] for name in names if name in _ADAPTORS][::-1]
