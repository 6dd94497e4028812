"""The finished pieces of a study, kept so that an interrupted one resumes."""

import hashlib
import json
import os
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

from capacc.messages import Message, collected, send
from capacc.study import provenance
from capacc.study.records import Record


class Progress:
    """With no folder, nothing is kept."""

    def __init__(self, folder: Path | None) -> None:
        self.folder, self.resumed = folder, 0

    def once(self, key: Any, work: Callable[[], Record]) -> tuple[Record, float]:
        """The work's result, seconds and warnings, from this code's last run if it got so far."""
        if self.folder is None:
            return work(), 0.0
        digest = hashlib.sha256(repr([provenance.code_digest(), key]).encode()).hexdigest()[:24]
        file = self.folder / f"{digest}.json"
        try:
            found, seconds, messages = json.loads(file.read_bytes())
            self.resumed += 1
        except (OSError, ValueError):
            started = time.perf_counter()
            with collected() as caught:
                found = work()
            seconds = time.perf_counter() - started
            messages = [[each, vars(each)] for each in caught]
            self.folder.mkdir(parents=True, exist_ok=True)
            draft = file.with_suffix(f".{uuid.uuid4().hex}.part")  # Another run may be at it too.
            draft.write_text(json.dumps([found, seconds, messages]))
            os.replace(draft, file)
        for text, about in messages:
            send(Message(text, **about))
        return found, seconds
