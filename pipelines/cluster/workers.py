"""The one place where CPUs and GPUs are shared out among training workers."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from ..core.config import Config
from ..core.errors import InputError
from .nodes import Node, absent_nodes, cpus_within_reach, live_nodes, scalable_nodes, steady_nodes

THREADS = 8  # per worker; small networks gain little from more


@dataclass(frozen=True)
class WorkerPlan:
    """The workers may hold every CPU, so materialise datasets before starting them."""

    workers: int
    cpus_per_worker: int
    use_gpu: bool
    gpu_memory: float = 0.0  # GiB of the smallest GPU, once they have been tried
    # What the cluster gives on any night, whichever machines have arrived and whatever else is running.
    usual: "WorkerPlan | None" = field(default=None, compare=False)

    @property
    def resources(self) -> dict[str, float]:
        """Of each worker."""
        return {"CPU": self.cpus_per_worker, "GPU": 1} if self.use_gpu else {"CPU": self.cpus_per_worker}

    @property
    def device(self) -> str:
        return "gpu" if self.use_gpu else "cpu"

    @property
    def is_lone(self) -> bool:
        """Whether it is one worker on CPUs."""
        return self.workers == 1 and not self.use_gpu

    def beside_a_task(self) -> "tuple[WorkerPlan, WorkerPlan] | None":
        """What is left once a task has taken some CPUs, and the task's own plan. None if there are none to spare."""
        if self.use_gpu:
            spared = self.cpus_per_worker // 2
            left = replace(self, cpus_per_worker=self.cpus_per_worker - spared)
            return (left, WorkerPlan(1, spared, False)) if spared else None
        if self.is_lone:
            return None
        return replace(self, workers=self.workers - 1), replace(self, workers=1)

    def __str__(self) -> str:
        count, kind = (self.workers, "GPU") if self.use_gpu else (self.workers * self.cpus_per_worker, "CPU")
        return f"{count} {kind}{'s' if count > 1 else ''}"


def plan_workers(config: Config) -> WorkerPlan:
    """Plan for the connected cluster, as if nothing else ran on it."""
    return _plan(workers=config.workers, gpus=config.gpus)


def plan_without_gpus() -> WorkerPlan:
    """For CPUs to stand in."""
    return _plan(workers=None, gpus=False)


def _plan(*, workers: int | None, gpus: bool | None) -> WorkerPlan:
    scalable = scalable_nodes()
    plan = plan_for(list(live_nodes().values()), scalable, workers=workers, gpus=gpus)
    return replace(plan, usual=plan_for(steady_nodes(), scalable, workers=workers, gpus=gpus))


def plan_for(live: Sequence[Node], scalable: Sequence[Node], *, workers: int | None, gpus: bool | None) -> WorkerPlan:
    """Prefer the `live` nodes, and ask the autoscaler for as few of the `scalable` ones as will do."""
    absent = absent_nodes(live, scalable)
    has_gpu = any(node.gpus for node in [*live, *absent])
    if gpus and not has_gpu:
        raise InputError("The config says `gpus: true`, but the cluster has no GPU and cannot add one. Remove the key.")
    use_gpu = has_gpu if gpus is None else gpus
    absent.sort(key=lambda node: bool(node.gpus) != use_gpu)

    nodes = [node for node in [*live, *absent] if _room(node, 1, use_gpu)]
    if not nodes:
        where = "GPU nodes have" if use_gpu else "cluster has"
        raise InputError(f"The {where} no CPU for training. Start a node with `--num-cpus` of 1 or more.")
    up = sum(1 for node in live if _room(node, 1, use_gpu))
    if workers is None:
        return _fill(nodes[: max(up, 1)], use_gpu)
    for count in range(max(up, 1), len(nodes) + 1):
        most = THREADS if use_gpu else max(node.cpus for node in nodes[:count])
        for cpus in range(most, 0, -1):
            if sum(_room(node, cpus, use_gpu) for node in nodes[:count]) >= workers:
                return WorkerPlan(workers, cpus, use_gpu)
    room = sum(_room(node, 1, use_gpu) for node in nodes)
    raise InputError(
        f"The config says `workers: {workers}`, but the cluster has room for {room}, "
        f"as each needs {'a GPU and a CPU' if use_gpu else 'a CPU'}. Lower `workers`, or remove the key."
    )


def shrunk(plan: WorkerPlan, nodes: Sequence[Node]) -> WorkerPlan | None:
    """As much of the plan as fits on these nodes, in fewer or smaller workers. None if not one does."""
    options = []
    for cpus in range(1, plan.cpus_per_worker + 1):
        room = sum(_room(node, cpus, plan.use_gpu) for node in nodes)
        if room:
            options.append(replace(plan, workers=min(plan.workers, room), cpus_per_worker=cpus))
    if plan.use_gpu:
        return max(options, key=lambda option: (option.workers, option.cpus_per_worker), default=None)
    return max(options, key=_use_of_cpus, default=None)


def most_workers(*, use_gpu: bool) -> int:
    """How many workers of one CPU the cluster holds, with the nodes that are up now and those that it can add."""
    live = list(live_nodes().values())
    room = sum(_room(node, 1, use_gpu) for node in [*live, *absent_nodes(live, scalable_nodes())])
    return room if use_gpu else cpus_within_reach() or room


def threads_for(cpus: int) -> int:
    """Half the CPUs. Torch's threads spin while they wait, so one that shares its core slows a step 40 times."""
    return max(1, cpus // 2)


def _use_of_cpus(plan: WorkerPlan) -> tuple[int, int]:
    """Of two plans with as many CPUs, that with more workers trains faster."""
    return plan.workers * plan.cpus_per_worker, plan.workers


def _room(node: Node, cpus: int, use_gpu: bool) -> int:
    """How many workers of `cpus` CPUs fit on a node."""
    return min(node.cpus // cpus, node.gpus) if use_gpu else node.cpus // cpus


def _fill(nodes: Sequence[Node], use_gpu: bool) -> WorkerPlan:
    """The plan that makes most use of these nodes."""
    counts = [_room(node, 1, True) if use_gpu else max(1, round(node.cpus / THREADS)) for node in nodes]
    shares = [node.cpus // count for node, count in zip(nodes, counts, strict=True)]
    if use_gpu:
        return WorkerPlan(sum(counts), min(THREADS, *shares), True)
    # Workers move in step and are all of one size, so a small head is left out if it would shrink the others.
    plans = [
        WorkerPlan(sum(n for n, own in zip(counts, shares, strict=True) if own >= cpus), cpus, False) for cpus in shares
    ]
    return max(plans, key=_use_of_cpus)
