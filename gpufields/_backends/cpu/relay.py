"""Lets native code, such as XLA's runtime, call a Python function without a signal interrupting it.

Python runs signal handlers on the main thread, before any instruction of any function. In a ctypes callback
there, Ctrl-C can therefore raise before the first `try`: the exception is lost, and the native caller gets an
arbitrary result. So the entry point is machine code, which passes each call to a dedicated serving thread and
waits. The signal is handled once the native caller has returned to Python.

The function `emit` runs once, to generate that code with LLVM. The addresses of the locks and of the
*mailbox*, which holds the argument and then the result, are compiled in as constants.
"""

import _thread
import ctypes
import threading
from collections.abc import Callable
from ctypes import CFUNCTYPE, c_int, c_void_p

from llvmlite import ir

from . import jit
from .pointers import Pointer
from .vectors import BUILDER, INDEX, VOID, WORD, Value, as_index, call_at, call_external, when

# Python's C locks need no GIL, ignore signals, and may be released by any thread.
_new_lock = CFUNCTYPE(c_void_p)(("PyThread_allocate_lock", ctypes.pythonapi))
_acquire = CFUNCTYPE(c_int, c_void_p, c_int)(("PyThread_acquire_lock", ctypes.pythonapi))
_release = CFUNCTYPE(None, c_void_p)(("PyThread_release_lock", ctypes.pythonapi))
#: The flag that makes `_acquire` block.
_WAIT = 1
#: The C type of a thread's identifier.
_THREAD_ID = ir.IntType(8 * ctypes.sizeof(ctypes.c_ulong))
#: References that keep the ctypes callbacks alive, since machine code holds only their addresses.
_CALLBACKS: list[object] = []


def entry_point(function: Callable[[int], int], in_turns: bool = True) -> int:
    """Return the address of a C function `void *f(void *)` that runs `function`, which must not raise.

    By default all calls run one at a time on the serving thread, which lasts as long as the process. If
    `in_turns` is false, only the main thread's calls do, and any other thread runs `function` itself.
    """
    # A caller holds `turn` throughout. It releases `request` once the argument is in the mailbox, and the
    # serving thread releases `reply` once the result is.
    turn, request, reply, mailbox = _new_lock(), _new_lock(), _new_lock(), ctypes.c_uint64()
    for lock in request, reply:
        _acquire(lock, _WAIT)
    _CALLBACKS.append(direct := CFUNCTYPE(c_void_p, c_void_p)(function))

    def serve() -> None:
        while _acquire(request, _WAIT):
            mailbox.value = function(mailbox.value)
            _release(reply)

    def emit(argument: ir.Value) -> ir.Value:
        if not in_turns:
            thread = Value(call_external("PyThread_get_thread_ident", _THREAD_ID))
            with when(thread.differs(threading.main_thread().ident or 0)):
                address = as_index(ctypes.cast(direct, c_void_p).value or 0)
                BUILDER.get().ret(call_at(address, INDEX, Value(argument)))
        slot = Pointer(INDEX(ctypes.addressof(mailbox)).inttoptr(INDEX.as_pointer()))
        # A caller may or may not hold the GIL, which the serving thread needs. Acquiring it and then
        # releasing it works in both cases.
        gil_state = call_external("PyGILState_Ensure", WORD)
        with jit.gil_released():
            call_external("PyThread_acquire_lock", WORD, INDEX(turn), WORD(_WAIT))
            slot[0] = Value(argument)
            call_external("PyThread_release_lock", VOID, INDEX(request))
            call_external("PyThread_acquire_lock", WORD, INDEX(reply), WORD(_WAIT))
            result = slot[0]
            call_external("PyThread_release_lock", VOID, INDEX(turn))
        call_external("PyGILState_Release", VOID, gil_state)
        return result.emitted

    _thread.start_new_thread(serve, ())  # unlike `Thread.start`, this does not wait for the new thread
    return jit.compiled_for_this_process(ir.FunctionType(INDEX, [INDEX]), emit)
