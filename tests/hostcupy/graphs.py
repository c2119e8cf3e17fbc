"""Stream capture. Captured work runs at once, and nothing replays; what is modelled is a graph's lifetime."""

import contextlib
import ctypes as C

from . import native
from .state import state

_SOURCE = """
typedef void (*Destructor)(void*);
struct UserObject { void* data; Destructor destroy; };
struct Graph { UserObject* objects[16]; int count; };
static Graph* captured;
static unsigned long long captures;
extern "C" {
Graph* begin_capture() { captures++; return captured = new Graph(); }
void destroy_graph(Graph* graph) {
  for (int i = 0; i < graph->count; i++) graph->objects[i]->destroy(graph->objects[i]->data);
}
int cuStreamGetCaptureInfo_v2(void*, int* status, unsigned long long* id, Graph** graph, void*, void*) {
  *status = 1, *id = captures, *graph = captured;
  return 0;
}
int cuUserObjectCreate(UserObject** object, void* data, Destructor destroy, unsigned count, unsigned flags) {
  *object = new UserObject{data, destroy};
  return count != 1 || flags != 1;
}
int cuGraphRetainUserObject(Graph* graph, UserObject* object, unsigned count, unsigned flags) {
  graph->objects[graph->count++] = object;
  return count != 1 || flags != 1;
}
}
"""


def install():
    C.CDLL(native.build(_SOURCE, "-shared", "-Wl,-soname,libcuda.so.1"))


@contextlib.contextmanager
def capture(stream):
    """Capture the stream's work within the block. The value is a function that destroys the graph."""
    driver = C.CDLL("libcuda.so.1")
    driver.begin_capture.restype = C.c_void_p
    graph = C.c_void_p(driver.begin_capture())
    state.captured.clear()
    state.capturing.add(stream.ptr)
    try:
        yield lambda: driver.destroy_graph(graph)
    finally:
        state.capturing.clear()
