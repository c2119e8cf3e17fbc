"""Lets native code, such as XLA's runtime, call a Python function without a signal interrupting it.

Python runs signal handlers on the main thread, before any instruction of any function. In a ctypes callback
there, Ctrl-C can therefore raise before the first `try`: the exception is lost, and the native caller gets an
arbitrary result. So the entry point is machine code, which passes each call to a dedicated serving thread and
waits. The signal is handled once the native caller has returned to Python.

The `_emit` functions run once, to generate that code with LLVM. Addresses are compiled in as constants, and
only the argument and the contents of the *mailbox*, four shared 64-bit slots, are read at run time.
"""

import _thread
import ctypes
import os
import threading
from collections.abc import Callable
from ctypes import CFUNCTYPE, c_int, c_void_p

from llvmlite import ir

from . import jit
from .pointers import Pointer
from .vectors import BUILDER, INDEX, WORD, Value, call_external

# Python's C locks need no GIL, ignore signals, and may be released by any thread.
_new_lock = CFUNCTYPE(c_void_p)(("PyThread_allocate_lock", ctypes.pythonapi))
_acquire = CFUNCTYPE(c_int, c_void_p, c_int)(("PyThread_acquire_lock", ctypes.pythonapi))
_release = CFUNCTYPE(None, c_void_p)(("PyThread_release_lock", ctypes.pythonapi))
#: The flag that makes `_acquire` block.
_WAIT = 1

#: The type `void *f(void *)`, with pointers as 64-bit integers.
_SIGNATURE = ir.FunctionType(INDEX, [INDEX])
#: The C type of a thread's identifier.
_THREAD_ID = ir.IntType(8 * ctypes.sizeof(ctypes.c_ulong))
#: References that keep the ctypes callbacks alive, since machine code holds only their addresses.
_CALLBACKS: list[object] = []

# The indices of the mailbox's slots
#: The lock that a caller holds throughout, so that callers take turns.
_TURN = 0
#: The lock that a caller releases once the argument is in place.
_REQUEST = 1
#: The lock that the serving thread releases once the result is in place.
_REPLY = 2
#: The argument, and then the result.
_VALUE = 3


def entry_point(function: Callable[[int], int], in_turns: bool = True) -> int:
    """Return the address of a C function `void *f(void *)` that runs `function`, which must not raise.

    By default all calls run one at a time on the serving thread, which lasts as long as the process. If
    `in_turns` is false, only the main thread's calls do, and any other thread runs `function` itself.
    """
    mailbox = (ctypes.c_uint64 * 4)()

    def serve() -> None:
        while _acquire(mailbox[_REQUEST], _WAIT):
            mailbox[_VALUE] = function(mailbox[_VALUE])
            _release(mailbox[_REPLY])

    def start() -> None:
        mailbox[:_VALUE] = [_new_lock(), _new_lock(), _new_lock()]
        _acquire(mailbox[_REQUEST], _WAIT)
        _acquire(mailbox[_REPLY], _WAIT)
        _thread.start_new_thread(serve, ())  # unlike `Thread.start`, this does not wait for the new thread

    start()
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=start)
    _CALLBACKS.append(direct := CFUNCTYPE(c_void_p, c_void_p)(function))

    def emit(argument: ir.Value) -> ir.Value:
        if not in_turns:
            _emit_direct_call(ctypes.cast(direct, c_void_p).value, argument)
        return _emit_call(ctypes.addressof(mailbox), argument)

    return jit.compiled_for_this_process(_SIGNATURE, emit)


def _emit_direct_call(address: int | None, argument: ir.Value) -> None:
    """Emit an early return: on any thread but the main one, call the C function at `address` directly."""
    builder, thread = BUILDER.get(), call_external("PyThread_get_thread_ident", _THREAD_ID)
    with builder.if_then(builder.icmp_unsigned("!=", thread, _THREAD_ID(threading.main_thread().ident))):
        builder.ret(builder.call(builder.inttoptr(INDEX(address), _SIGNATURE.as_pointer()), [argument]))


def _emit_call(mailbox_address: int, argument: ir.Value) -> ir.Value:
    """Emit the caller's side: post the argument, wait, and return the result."""
    mailbox = Pointer(INDEX(mailbox_address).inttoptr(INDEX.as_pointer()))

    def acquire(lock: int) -> None:
        call_external("PyThread_acquire_lock", WORD, mailbox[lock].emitted, WORD(_WAIT))

    def release(lock: int) -> None:
        call_external("PyThread_release_lock", ir.VoidType(), mailbox[lock].emitted)

    # A caller may or may not hold the GIL, which the serving thread needs. Acquiring it and then
    # releasing it works in both cases.
    gil_state = call_external("PyGILState_Ensure", WORD)
    with jit.gil_released():
        acquire(_TURN)
        mailbox[_VALUE] = Value(argument)
        release(_REQUEST)
        acquire(_REPLY)
        result = mailbox[_VALUE]
        release(_TURN)
    call_external("PyGILState_Release", ir.VoidType(), gil_state)
    return result.emitted
