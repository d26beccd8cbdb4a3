"""The presets `jvm`, `node` and `go`: a runtime's heap, under its usual clients' metric names.

Each query keeps all of a target's labels, so that `service` and `replica` can use any of them.
"""

from collections.abc import Callable

from monitor.config.feeds import Resource

# Gives a selector for a metric's name and label matchers, with the entry's own `selector` added.
MakeSelector = Callable[..., str]

_OLD_POOLS = 'pool=~".*(Old Gen|Tenured Gen|Old Generation)|ZHeap|Shenandoah"'


def _jvm(series: MakeSelector) -> dict[str, Resource]:
    """The old generation after its latest collection, which is 0 before the first."""
    # Micrometer; client_java and the JMX exporter from 1.0; and the two before 1.0.
    used = (
        series("jvm_gc_live_data_size_bytes"),
        series("jvm_memory_pool_collection_used_bytes", _OLD_POOLS),
    )
    limits = (
        series("jvm_gc_max_data_size_bytes"),
        series("jvm_memory_pool_max_bytes", _OLD_POOLS),
        series("jvm_memory_pool_bytes_max", _OLD_POOLS),
    )

    def first_of(selectors: tuple[str, ...]) -> str:
        return " or ".join(f"max without (pool) ({each} > 0)" for each in selectors)

    seen = series("process_start_time_seconds")
    return {"heap_bytes": Resource(query=first_of(used), limit=first_of(limits), seen=seen)}


def _node(series: MakeSelector) -> dict[str, Resource]:
    """prom-client does not export the heap's cap, so `limits` must give it."""
    return {"heap_bytes": Resource(query=series("nodejs_heap_size_used_bytes"))}


def _go(series: MakeSelector) -> dict[str, Resource]:
    """Without GOMEMLIMIT the limit reads 2⁶³ − 1, which means none."""
    heap = Resource(
        query=series("go_memstats_heap_alloc_bytes"), limit=series("go_gc_gomemlimit_bytes")
    )
    return {"heap_bytes": heap, "goroutines": Resource(query=series("go_goroutines"))}


HEAP_PRESETS: dict[str, Callable[[MakeSelector], dict[str, Resource]]] = {
    "jvm": _jvm,
    "node": _node,
    "go": _go,
}
