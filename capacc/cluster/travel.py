"""How a job gets to the workers, so that what is large and often used travels only once."""

import io
import pickle
import uuid
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cloudpickle
from dask.task_spec import DataNode, TaskRef

from capacc.errors import CapaccError
from capacc.version import __version__

_jobs = weakref.WeakValueDictionary[str, "Job"]()
"""The jobs of this process, by their names. Its own workers find them here."""

_sent = weakref.WeakKeyDictionary[Any, Any]()
"""The future of each shared object that is on a cluster. It is released when the object goes."""


class Job:
    """A function and its fixed arguments, to be called on each of many items.

    `shared` lists the large objects within the arguments that later jobs will hold too.
    """

    def __init__(
        self, function: Callable[..., Any], *arguments: Any, shared: Sequence[Any] = ()
    ) -> None:
        self.function = function
        self.arguments = arguments
        self.shared = shared
        self.futures: set[Any] = set()  # Holds those on the cluster for as long as the job lives.
        self.name = uuid.uuid4().hex
        _jobs[self.name] = self

    def run(self, item: Any) -> Any:
        return self.function(*self.arguments, item)


def is_in_process(client: Any) -> bool:
    """Return whether all of a client's workers are threads of this process."""
    return client.scheduler.address.startswith("inproc://")


def _run_by_name(name: str, item: Any) -> Any:
    return _jobs[name].run(item)


def _run_pickled(version: str, job: bytes, *rest: Any) -> Any:
    """Run a job on the last argument. Those before it are its shared objects."""
    if version != __version__:
        raise CapaccError(
            f"A worker runs capacc {__version__}, but this is {version}. "
            "Start the workers from the same environment."
        )
    *shared, item = rest

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, index: int) -> Any:
            return shared[index]

    function, arguments = Unpickler(io.BytesIO(job)).load()
    return function(*arguments, item)


def _pickled(job: Job) -> bytes:
    """Return the bytes of a job, in which each shared object is only its index."""
    index_of = {id(each): index for index, each in enumerate(job.shared)}

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            return index_of.get(id(value))

    file = io.BytesIO()
    Pickler(file).dump((job.function, job.arguments))
    return file.getvalue()


def _on_cluster(client: Any, value: Any) -> Any:
    """Return the future of a shared object. The scheduler can make it again if it is lost."""
    future = _sent.get(value)
    if future is None or future.client is not client or future.cancelled():
        key = f"shared-{uuid.uuid4().hex}"
        future = client.submit(pickle.loads, cloudpickle.dumps(value), key=key)
        _sent[value] = future
    return future


class Call(NamedTuple):
    """What a task calls, and the arguments that go before its item."""

    function: Callable[..., Any]
    arguments: tuple
    nodes: dict[str, DataNode]  # What the arguments refer to, which the graph must hold too.

    @staticmethod
    def of(job: Job, client: Any) -> "Call":
        """Return the call that runs a job on this client, or with None, on Dask's own scheduler.

        The caller must hold on to the job until its tasks have run.
        """
        if client is None:
            return Call(Job.run, (job,), {})
        if is_in_process(client):
            return Call(_run_by_name, (job.name,), {})
        name = f"question-{uuid.uuid4().hex}"
        shared = [_on_cluster(client, each) for each in job.shared]
        job.futures.update(shared)
        keys = name, *(future.key for future in shared)
        arguments = __version__, *map(TaskRef, keys)
        return Call(_run_pickled, arguments, {name: DataNode(name, _pickled(job))})
