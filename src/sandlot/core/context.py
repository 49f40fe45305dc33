"""The dependencies that all core services share."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

from sandlot.backends.interface import Backend
from sandlot.coordination.interface import Coordinator
from sandlot.core.background_tasks import BackgroundTasks
from sandlot.core.sweeper import Sweeper
from sandlot.settings.schema import Settings
from sandlot.store.interface import Store


@dataclass(frozen=True, slots=True)
class Context:
    settings: Settings
    store: Store
    backend: Backend
    now: Callable[[], float] = time.time
    tasks: BackgroundTasks = field(default_factory=BackgroundTasks)
    coordinator: Coordinator = field(default_factory=Coordinator)
    sweeper: Sweeper = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "sweeper", Sweeper(self.store, self.tasks))
