"""What the simulated GPU has done, and the knobs that tests turn."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Event:
    #: "kernel", "cufft", "cublas", "plan", "sync", or a transfer: "H2D", "D2H", "D2D".
    kind: str
    name: str = ""
    #: Read plus written, counting each operand once. A raw pointer counts its whole allocation.
    bytes: int = 0
    stream: int = 0
    device: int = 0


@dataclass
class State:
    device: int = 0
    #: What the driver reports as the size of a device.
    total: int = 16 << 30
    #: The most shared memory that a block may ask for, as on an H100.
    shared_bytes: int = 227 << 10
    #: Allocations beyond this many bytes in use fail, though the driver does not report it.
    hidden_limit: float = float("inf")
    #: cuFFT's work area as a multiple of its input, and the largest batch that it agrees to plan.
    work_area: float = 1.0
    largest_batch: float = float("inf")
    #: Tests run many kernels on small arrays, so they build fast rather than run fast.
    optimisation: str = "-O0"
    #: If false, kernels and library calls are logged but do nothing, so that large draws can be counted.
    computes: bool = True
    live_plans: int = 0
    #: The address of the work area in each call of cuFFT.
    work_areas: list = field(default_factory=list)
    #: The most bytes in use at once.
    peak: int = 0
    log: list = field(default_factory=list)
    #: Sizes by address: of the driver's blocks, and of the latest arrays cut from them.
    blocks: dict = field(default_factory=dict)
    arrays: dict = field(default_factory=dict)
    #: The stream on which each array was made, until it is waited for; and the kernels that did not wait.
    unsettled: dict = field(default_factory=dict)
    races: list = field(default_factory=list)
    #: Launches beyond CUDA's limits. They are not run.
    refused: list = field(default_factory=list)
    #: The streams that a graph is capturing. Their work runs at once all the same.
    capturing: set = field(default_factory=set)
    #: The addresses that captured kernels were given, which a replay would use.
    captured: set = field(default_factory=set)
    #: The first kernel of each module that was compiled.
    modules: list = field(default_factory=list)
    #: Addresses of the driver's blocks of managed memory.
    managed: set = field(default_factory=set)

    def synchronise(self, stream=None):
        """Wait for one stream, or for all."""
        self.record("sync")
        self.unsettled = {at: own for at, own in self.unsettled.items() if stream not in (None, own)}

    def record(self, kind, name="", size=0, stream=0):
        self.log.append(Event(kind, name, int(size), stream or 0, self.device))


state = State()
