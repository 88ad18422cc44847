"""The equations that the interpreter understands.

JAX calls one step of a traced program an equation. It is an operation, or primitive, with its
parameters. A later JAX may add a parameter that changes the meaning, so a rule applies only if all
of the equation's parameters are listed here.
The lists cover JAX 0.10.2 to 0.12.2.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

Jaxpr = Any
"""A traced program with its constants. Its class differs between the releases of JAX."""

# These primitives have no parameters, apart from those in `_SHARDINGS` and `_UNSET` below.
_PLAIN = """
    abs add add_any and atan atan2 cbrt ceil copy cos cosh div dynamic_update_slice eq erf exp expm1
    floor ge gt is_finite keep le log log1p logistic lt max min mul ne neg not one_minus_square
    optimization_barrier or polynomial pow rem rsqrt select_n sign sin sinh sqrt square
    stop_gradient sub tan tanh
"""
_OF_SCATTER = "dimension_numbers indices_are_sorted mode unique_indices update_consts update_jaxpr"

_OPERATIONS = {
    **dict.fromkeys(_PLAIN.split(), ""),
    "argmax": "axes index_dtype",
    "broadcast_in_dim": "broadcast_dimensions shape",
    "concatenate": "dimension",
    "convert_element_type": "new_dtype weak_type",
    "cumsum": "axis reverse",
    "dot_general": "dimension_numbers precision preferred_element_type",
    "dynamic_slice": "slice_sizes",
    "eigh": "algorithm lower sort_eigenvalues",
    "gather": "dimension_numbers fill_value indices_are_sorted mode slice_sizes unique_indices",
    "integer_pow": "y",
    "iota": "dimension dtype shape",
    "pad": "padding_config",
    "platform_index": "platforms",
    "reduce_and": "axes",
    "reduce_max": "axes",
    "reduce_min": "axes",
    "reduce_or": "axes",
    "reduce_prod": "axes",
    "reduce_sum": "axes",
    "reshape": "dimensions new_sizes",
    "rev": "dimensions",
    "scatter": _OF_SCATTER,
    "scatter-add": _OF_SCATTER,
    "scatter-sub": _OF_SCATTER,
    "slice": "limit_indices start_indices strides",
    "split": "axis sizes",
    "squeeze": "dimensions",
    "stack": "axis",
    "tile": "reps",
    "transpose": "permutation",
    "unstack": "axis",
}
CALLS = {
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros",
    "custom_vjp_call": "bwd call_jaxpr fwd_jaxpr_thunk num_consts out_trees symbolic_zeros",
    "jit": """
        compiler_options_kvs ctx_mesh donated_invars in_layouts in_shardings inline jaxpr
        keep_unused name out_layouts out_shardings
    """,
    "remat2": "differentiated jaxpr policy prevent_cse",
}
"""The primitives whose value is that of one inner program."""
_CONTROL_FLOW = {
    "cond": "branches branches_platforms",
    "scan": "ft_in ft_out jaxpr length num_carry num_consts reverse unroll",
    "while": "body_jaxpr body_nconsts cond_jaxpr cond_nconsts",
}
_PARAMETERS = {
    name: frozenset(listed.split())
    for name, listed in (_OPERATIONS | CALLS | _CONTROL_FLOW).items()
}

# A sharding says where a result is stored, and has no effect on its value.
_SHARDINGS = ("sharding", "out_sharding")
# The rules know these options only at their default, which is None.
_UNSET = ("accuracy", "out_dtype", "subset_by_index")
# NumPy treats these types as XLA does. Complex numbers and short floats are left to JAX.
_PLAIN_TYPES = frozenset(map(np.dtype, "?" + np.typecodes["AllInteger"] + "fd"))


def is_known(equation: Any) -> bool:
    """Whether a rule may stand in for JAX in this equation."""
    name = equation.primitive.name
    if name not in _PARAMETERS:
        return False
    for parameter, value in equation.params.items():
        is_unset = parameter in _UNSET and value is None
        if not (parameter in _PARAMETERS[name] or parameter in _SHARDINGS or is_unset):
            return False
    if name not in _OPERATIONS:
        return True
    return all(atom.aval.dtype in _PLAIN_TYPES for atom in (*equation.invars, *equation.outvars))


def inner_program(call: Any) -> Jaxpr:
    """The program that one of the `CALLS` runs."""
    if "call_jaxpr" in call.params:
        return call.params["call_jaxpr"]
    return call.params["jaxpr"]


def unwrapped(traced: Jaxpr) -> tuple[Any, Sequence[Any]]:
    """The bare program, and its constants. Before JAX 0.11, a program may come bare already."""
    return getattr(traced, "jaxpr", traced), getattr(traced, "consts", ())


def scan_counts(scan: Any) -> tuple[int, int]:
    """How many of a scan's arguments are constants, and how many after those are carried."""
    if "ft_in" in scan.params:  # JAX 0.11 and later group the arguments in a tree.
        constants, carried, _ = scan.params["ft_in"].unpack()
        return len(constants), len(carried)
    return scan.params["num_consts"], scan.params["num_carry"]
