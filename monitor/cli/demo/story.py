"""What the demo prints: each kind of event once, a running score, and a table at the end."""

import textwrap
import time
from collections import Counter
from collections.abc import Sequence

import typer

from monitor.cli.shared.output import print_table, printable
from monitor.config.service import Cost

_WIDTH = 80


class Story:
    def __init__(self, kinds: Sequence[str]) -> None:
        self._kinds = kinds
        self._start_time = time.monotonic()
        self._told: set[str] = set()
        # By kind of worker.
        self._crashes, self._control_crashes, self._restarts = (Counter[str]() for _ in range(3))

    def crashed(self, kind: str, age_seconds: float, is_control: bool) -> None:
        (self._control_crashes if is_control else self._crashes)[kind] += 1
        age = f"at {age_seconds:.0f} s old"
        if kind == "leaky":
            side = "Without rejuv" if is_control else "Despite rejuv"
            self._say_once(side, f"{side}, a leaky worker runs out of memory {age}.")
        elif is_control:
            return
        elif self._restarts[kind]:
            self._say_once(
                "crash after learning",
                f"A wearing worker still crashes, {age}, before its turn to restart. "
                "Restarts make such crashes rarer, not impossible.",
            )
        else:
            self._say_once(
                "crash while learning",
                f"A wearing worker crashes {age}. rejuv waits for more crashes, "
                "to be sure that age causes them.",
            )

    def restarting(self, kind: str, reason: str) -> None:
        self._restarts[kind] += 1
        self._say_once(kind, f"rejuv begins to restart {kind} workers, and says why:\n{reason}")

    def score(self) -> None:
        crashes, _, cost, control_crashes, control_cost = self._tally(self._kinds)
        self.say(
            f"Score: cost {cost} with rejuv, {control_cost} without; "
            f"crashes {crashes} against {control_crashes}."
        )

    def summarise(self) -> None:
        rows = [(kind, *self._tally([kind])) for kind in self._kinds]
        typer.echo()
        print_table(
            ("Service", "Crashes", "Restarts", "Cost", "Crashes without rejuv", "Cost without"),
            [*rows, ("all", *self._tally(self._kinds))],
        )

    def say(self, text: str) -> None:
        stamp = f"{time.monotonic() - self._start_time:5.0f} s  "
        width = _WIDTH - len(stamp)
        lines = [
            line
            for paragraph in text.split("\n")
            for line in textwrap.wrap(printable(paragraph), width, break_on_hyphens=False)
        ]
        typer.echo(stamp + f"\n{' ' * len(stamp)}".join(lines))

    def _say_once(self, topic: str, text: str) -> None:
        if topic not in self._told:
            self._told.add(topic)
            self.say(text)

    def _tally(self, kinds: Sequence[str]) -> tuple[int, int, int, int, int]:
        """Crashes, restarts and their cost with rejuv, then crashes and their cost without it."""
        crashes, restarts, control_crashes = (
            sum(counts[kind] for kind in kinds)
            for counts in (self._crashes, self._restarts, self._control_crashes)
        )
        costs = Cost()
        cost = round(crashes * costs.failure + restarts * costs.restart)
        return crashes, restarts, cost, control_crashes, round(control_crashes * costs.failure)
