"""An update that kernels on several threads may make to the same word."""

from typing import Any

from numba import types
from numba.extending import intrinsic


def _set_bits(_: Any, words: Any, index: Any, bits: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        builder.atomic_rmw("or", builder.gep(array.data, [arguments[1]]), arguments[2], "monotonic")
        return context.get_dummy_value()

    plain = words.dtype == types.uint64 and words.layout == "C"
    return (types.void(words, types.intp, types.uint64), emit) if plain else None


set_bits: Any = intrinsic(_set_bits)  # set_bits(words, index, bits): words[index] |= bits
