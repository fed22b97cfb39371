"""How torch's threads wait for each other."""

import os


def wait_passively() -> dict[str, str]:
    """Call before torch is imported. Returns the setting, for processes that do not inherit it.

    By default a waiting thread spins. If another program holds one of the cores, training is then 40 times slower.
    """
    return {"OMP_WAIT_POLICY": os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")}
