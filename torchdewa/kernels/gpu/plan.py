"""Which kernels play a learner's days on costs of one kind, and in which tiles."""

import math
from typing import Any, NamedTuple

import torch
import triton.language as tl
from torch import Tensor
from triton import cdiv, next_power_of_2

from ...engine.checks import Validate
from ...engine.protocol import Protocol
from ...primitives import random
from ...protocols import Centering, RecordWalk, Thinning, Tracking, dewa_t
from ...protocols.high_probability import Copies, WalkQuery
from . import days
from .form import INTERPRETS, TRITON, TYPES, Form
from .memory import Memory, width_for
from .weights.meetings import STAGES

Constants = dict[str, Any]

# Tiles that fit the registers, which `benchmarks/gpu.py` counts.
CHUNK_CELLS = 512
MOST_COLUMNS = 4096
# Up to these sizes, the program that holds the weights reads the cells too, and saves a launch.
FUSED_CELLS = 6144
_FUSED_SERVERS = 256
_FUSED_EXPERTS = 1024
# Products are rounded, as torch's are. The hashes overflow on purpose.
_OPTIONS = {"enable_fp_fusion": False, "sanitize_overflow": False}


class Launch:
    """A kernel in one form, with its grid."""

    def __init__(
        self, kernel: Any, constants: Constants, grid: tuple[int, int], warps: int
    ) -> None:
        self.name: str = kernel.__name__
        self.form = Form(**constants)
        self.checks = kernel is not days.learn and constants["checks"]
        self.warps = warps
        self.kernel = kernel
        self.grid = grid
        self._by_day = kernel is not days.learn  # Whether each day has programs of its own.
        self._constants: tuple[Form, ...] = (self.form,)

    def compile(self, tensors: tuple[Tensor, ...]) -> None:
        """From now on, go straight to the binary. Triton would work out anew which one it is."""
        if INTERPRETS:
            return
        options: dict[str, Any] = _OPTIONS | {"num_warps": self.warps}
        if not torch.version.hip:  # Left to itself, NVIDIA's assembler spills to save a few.
            options["maxnreg"] = min(255, 2048 // self.warps)
        given = *tensors, 0, 1, 1, self.form
        self.kernel = self.kernel.run(*given, grid=self.grid, warmup=True, **options)
        _ = self.kernel[1, 1, 1]  # This loads the binary, which may fail too.
        if TRITON < (3, 3):
            self._constants = ()

    def __call__(self, tensors: tuple[Tensor, ...], first: int, count: int, days: int) -> None:
        programs, tiles = self.grid
        grid = programs * count if self._by_day else programs, tiles, 1
        self.kernel[grid](*tensors, first, count, days, *self._constants)


class Group(NamedTuple):
    """Launches in a row. They take all the days of a block at once, or else one by one."""

    launches: list[Launch]
    one_by_one: bool


def plan_for(
    protocol: Protocol, memory: Memory, validate: Validate, costs: Tensor, masked: bool
) -> list[Group]:
    """The launches for costs with this type and these strides: for one day, or for any more."""
    estimator = protocol.estimator
    own = _of_protocol(protocol, memory) | _of_costs(protocol, costs) | {"masked": masked}
    own |= {"checks": False, "checks_later": validate == "later", "is_step": len(costs) == 1}
    weights = own | _of_level(protocol, memory, "weights")
    weights |= _tiles(weights)
    is_small = weights["slots"] * estimator.s * protocol.lanes <= FUSED_CELLS
    is_small = is_small and estimator.s <= _FUSED_SERVERS and estimator.n <= _FUSED_EXPERTS
    fused = is_small and weights["tiles"] == 1 and not isinstance(protocol, Copies)
    fused = fused and (estimator.sequential or len(costs) == 1)

    # The host checks a whole `run` beforehand, so that it waits only once.
    checks = validate == "later" or (validate and len(costs) == 1)
    sees_all = weights["protocol"] in (int(days.THINNING), int(days.EXACT))
    sees_all = sees_all and not (fused or weights["samples"] or protocol.every > 1)
    measures = weights["tunes"] and not fused
    first = []
    if measures or (checks and not sees_all):
        first.append(_survey(weights | {"tunes": measures, "checks": checks}, costs))
    if not fused:
        first.append(_pass(weights | {"checks": checks and sees_all}, protocol.lanes))
    learn = _learn(weights | {"fused": fused, "finishes": not isinstance(protocol, Copies)})
    if estimator.sequential and not fused:
        return [Group(first + learn.launches, True)]
    if not isinstance(protocol, Copies):
        return [Group(first, False), learn]

    kind = days.WALK if isinstance(protocol.query, WalkQuery) else days.EXACT
    meta = own | _of_level(protocol, memory, "meta")
    meta |= {"protocol": int(kind), "slots": protocol.copies, "has_threshold": False}
    meta |= _tiles(meta) | {"fused": False, "finishes": True}
    return [Group(first, False), learn, Group([_pass(meta, 1)], False), _learn(meta)]


def _survey(constants: Constants, costs: Tensor) -> Launch:
    whole = constants | {"protocol": int(days.EXACT), "slots": constants["n"], "is_sum": True}
    whole |= _tiles(whole)
    whole["programs"] = whole["cell_tiles"] * (costs.shape[1] if costs.ndim == 4 else 1)
    to_check = whole["programs"] * constants["checks"]
    to_measure = constants["cell_tiles"] * constants["runs"] * constants["tunes"]
    programs = max(to_check, to_measure)
    own = {"all": Form(**whole), "programs": programs}
    return Launch(days.survey, constants | own, (programs, 1), whole["warps"])


def _pass(constants: Constants, lanes: int) -> Launch:
    programs = constants["cell_tiles"] * constants["runs"] * lanes
    own = {"programs": programs, "pass_lanes": lanes}
    return Launch(days.cells, constants | own, (programs, 1), constants["warps"])


def _learn(constants: Constants) -> Group:
    tiles = constants["tiles"]
    vectors = constants["runs"] * constants["vectors"]
    warps = min(8, max(4 if constants["fused"] else 1, constants["width"] // 128))
    one_by_one = tiles > 1 or (constants["sequential"] and not constants["fused"])
    launches = []
    for stage in STAGES if tiles > 1 else [0]:
        own = {"stage": stage, "writes_tile": stage in (0, 4), "writes_rest": stage in (0, 5)}
        own["one_day"] = constants["is_step"] or one_by_one
        grid = vectors, 1 if own["writes_rest"] else tiles
        launches.append(Launch(days.learn, constants | own, grid, warps))
    return Group(launches, one_by_one)


def _tiles(constants: Constants) -> Constants:
    """The shape of a tile of cells: see `passes`."""
    s = constants["s"]
    most_rows = next_power_of_2(constants["slots"])
    kind = constants["protocol"]
    if kind in (int(days.EXACT), int(days.WALK)):
        columns = next_power_of_2(min(s, MOST_COLUMNS) if constants["is_sum"] else s)
        cells = CHUNK_CELLS * (4 if kind == int(days.EXACT) else 2)
        rows = min(most_rows, CHUNK_CELLS, max(1, cells // columns))
        chunks = 1
        warps = min(16, max(4, 4 * rows * columns // cells))
    else:
        columns = min(next_power_of_2(s), CHUNK_CELLS // min(most_rows, 32))
        if kind == int(days.THINNING) and not constants["samples"]:
            most_chunks = 8
            while 4 < columns <= 16 and s < 4 * columns and 0 < s % columns <= columns // 2:
                columns //= 2  # Less of the last chunk is then empty.
        else:  # What is worked out for each server is better shared by more rows.
            most_chunks = 2
        chunks = cdiv(cdiv(s, cdiv(s, most_chunks * columns)), columns)
        fitting = 10 * CHUNK_CELLS // (max(chunks, 2) * columns)
        rows = min(most_rows, CHUNK_CELLS, 1 << (fitting.bit_length() - 1))
        warps = 4
    across = cdiv(s, chunks * columns)
    shape = {"rows": rows, "columns": columns, "chunks": chunks, "across": across, "warps": warps}
    return shape | {"cell_tiles": cdiv(constants["slots"], rows) * across}


def _of_protocol(protocol: Protocol, memory: Memory) -> Constants:
    estimator: Any = protocol.estimator
    settings = estimator.settings()
    n = estimator.n
    kinds = {Thinning: days.THINNING, Centering: days.CENTERING, Tracking: days.TRACKING}
    kind = (
        days.WALK if isinstance(estimator, RecordWalk) else kinds.get(type(estimator), days.EXACT)
    )
    slots = settings.get("b_e", n)
    constants = memory.kept_layout.places | memory.work_layout.places
    constants = {k: v for k, v in constants.items() if not k.startswith(("weights_", "meta_"))}
    own: Constants = {
        "protocol": int(kind),
        "s": estimator.s,
        "runs": protocol.replicas,
        "copies": protocol.copies,
        "lanes": protocol.lanes,
        "real": TYPES[memory.state.dtype()],
        "work_size": memory.work_layout.size,
        "picks": memory.work_layout.places["weights_played"],
        "every": protocol.every,
        "every_spare": protocol.every.bit_length() + 1,
        "reads_daily": estimator.reads_daily,
        "sequential": estimator.sequential,
        "signed": estimator.signed,
        "polls": int(not estimator.server_initiated),
        "is_sum": protocol.p == 1,
        "is_norm": 1 < protocol.p < math.inf,
        "falls": protocol.p < 0,
        "slots": slots,
        "samples": slots < n,
        "pool": n,  # The experts that a sample is drawn from.
        "replacement": settings.get("replacement", False),
        "has_threshold": settings.get("threshold") is not None,
        "tunes": settings.get("reports") is not None,
        "anchor_count": min(n, dewa_t.ANCHORS),
    }
    if isinstance(estimator, Centering):
        own |= {"slots": estimator._slots, "takes_turns": int(estimator._takes_turns)}
        own |= {"anchor_count": estimator._anchors, "pool": n - estimator._anchors}
        own |= {"spacing": estimator._spacing, "between_anchors": max(estimator._spacing - 1, 1)}
        own["sign_fits"] = estimator._sign_fits
    own["pool_spare"] = own["pool"].bit_length() + 1
    own["product"] = _integer_for(2 * own["slots"] * n)
    return constants | own


def _of_costs(protocol: Protocol, costs: Tensor) -> Constants:
    *_, n, s = costs.shape
    # The stride of an axis of size 1 is arbitrary, and would only make more forms.
    strides = [k if size > 1 else 0 for size, k in zip(costs.shape, costs.stride(), strict=True)]
    fits_float32 = costs.dtype != torch.float64 and getattr(
        protocol.estimator, "_fits_float32", True
    )
    dtype = torch.float32 if fits_float32 else torch.float64
    return {
        "cost": TYPES[dtype],
        "largest_cost": torch.finfo(dtype).max,
        "by_day": strides[0],
        "by_run": strides[1] if costs.ndim == 4 else 0,
        "by_expert": strides[-2],
        "by_server": strides[-1],
        "index": _integer_for(max(n * s, n * strides[-2] + s * strides[-1])),
    }


def _of_level(protocol: Protocol, memory: Memory, level: str) -> Constants:
    """For the `"weights"` over the experts, or the `"meta"` ones over the copies."""
    is_meta = isinstance(protocol, Copies) and level == "meta"
    rule: Any = protocol.meta.rule if isinstance(protocol, Copies) and is_meta else protocol.rule
    n = protocol.copies if is_meta else protocol.estimator.n
    places = memory.kept_layout.places | memory.work_layout.places
    prefix = f"{level}_"
    own: Constants = {k.removeprefix(prefix): v for k, v in places.items() if k.startswith(prefix)}
    width = width_for(n)
    is_float32 = memory.state.dtype() == torch.float32
    return own | {
        "n": n,
        "width": width,
        "tiles": cdiv(n, width),
        "padded_tiles": next_power_of_2(cdiv(n, width)),
        "queries": is_meta,
        "purpose": random.META if is_meta else random.PICK,
        "vectors": 1 if is_meta else protocol.copies,  # Of one run.
        "merged": 1 if is_meta else protocol.estimator.lanes,
        "power": protocol.settings.get("power", 1) if is_meta else 1,
        "adapts": rule.eta is None,
        "longest_block": rule._longest_block,
        "review_days": rule._review_days,
        "compensates": is_float32 and rule.decay == 1 and not rule._longest_block,
        "has_prior": "prior" in own,
    }


def _integer_for(bound: int) -> Any:
    return tl.int32 if bound < 1 << 31 else tl.int64
