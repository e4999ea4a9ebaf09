"""A model that misbehaves at a chosen point of a sweep. Workers import it, and the command line runs it as a file."""

import os
import sys
from dataclasses import dataclass
from pathlib import Path

import chebeq


@dataclass(frozen=True)
class Fragile(chebeq.Model):
    """Its value is scale × k."""

    k: float = 0.0
    scale: float = 2.0
    bad: float = -1.0  # the k at which it misbehaves
    fault: str = "die"
    log: str = ""  # a file that gets a line for each k that is solved

    states = {"x": chebeq.State(0, 1)}
    unknowns = {"v": chebeq.Unknown()}

    def check_domain(self, domain):
        is_new = True
        if self.log and self.k:
            is_new = not Path(self.log).exists() or str(self.k) not in Path(self.log).read_text().split()
            with open(self.log, "a") as file:
                print(self.k, file=file)
        if self.k != self.bad:
            return
        if self.fault == "die" or (self.fault == "die once" and is_new):
            os._exit(9)
        if self.fault == "exit":
            sys.exit("gave up")
        if self.fault in ("raise", "interrupt"):
            raise RuntimeError("no data for this k") if self.fault == "raise" else KeyboardInterrupt

    def equations(self, s, u):
        motion = chebeq.Diffusion(x=(0, [0.3]))
        return chebeq.Equations(motion, v=self.scale * self.k + motion.drift_of(u.v) - u.v)
