"""SciPy's BLAS and LAPACK, callable from kernels.

The routines are bound by symbol name, not by pointer, so that their callers can be cached.
Every argument is an address: `ref` gives that of a scalar and `at` that of an array element.
"""

from typing import Any

from llvmlite import binding
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

LOWER, LEFT, RIGHT, PLAIN, TRANSPOSED = (ord(letter) for letter in "LLRNT")


def _bind(library: str, name: str, n_arguments: int) -> Any:
    symbol = f"sklearn_typeg_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.{library}", name))
    return types.ExternalFunction(symbol, types.void(*[types.voidptr] * n_arguments))


gemm = _bind("cython_blas", "dgemm", 13)
symm = _bind("cython_blas", "dsymm", 12)
syrk = _bind("cython_blas", "dsyrk", 10)
trmm = _bind("cython_blas", "dtrmm", 11)
trsm = _bind("cython_blas", "dtrsm", 11)
potrf = _bind("cython_lapack", "dpotrf", 5)
trtri = _bind("cython_lapack", "dtrtri", 6)


@intrinsic
def ref(typing_context: Any, value: Any) -> Any:
    """Address of a copy of a scalar, as a double or a 64-bit integer.

    On a little-endian machine that also reads as a 32-bit integer, or as a letter, so it serves
    a BLAS of either width.
    """
    stored = types.float64 if isinstance(value, types.Float) else types.int64

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        scalar = context.cast(builder, arguments[0], signature.args[0], stored)
        return builder.bitcast(cgutils.alloca_once_value(builder, scalar), cgutils.voidptr_t)

    return types.voidptr(value), generate


@intrinsic
def at(typing_context: Any, array: Any, index: Any) -> Any:
    """Address of ``array[index]``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        return builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)

    return types.voidptr(array, types.intp), generate
