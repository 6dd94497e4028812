"""A plugin by which workers keep more models. It is apart, as `distributed` is slow to import."""

from typing import Any

from distributed import WorkerPlugin

from capacc.engine.model.model import MODELS


class ModelRoom(WorkerPlugin):
    """While it is registered, each worker keeps so many more models."""

    def __init__(self, more: int) -> None:
        self.more = more

    def setup(self, worker: Any) -> None:
        MODELS.make_room(self.more)

    def teardown(self, worker: Any) -> None:
        MODELS.make_room(-self.more)
