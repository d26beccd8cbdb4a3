import asyncio
import socket

import pytest

from monitor import load_config
from monitor.actions import ActionError, hooks
from monitor.actions.hooks.ports import reaches_listener
from monitor.config.values import Address
from tests.support.actions import target
from tests.support.haproxy import WORKER, Haproxy
from tests.support.waiting import eventually, free_port


@pytest.fixture
def ports():
    return {name: free_port() for name in "ab"}


@pytest.fixture
def proxy(ports):
    with Haproxy({name: f"127.0.0.1:{port}" for name, port in ports.items()}) as started:
        yield started


def settings(proxy, more=None, **own):
    haproxy = {"socket": proxy.socket, "backend": "shop", "server": "{replica}"} | own
    return load_config({"defaults": {"hooks": {"haproxy": haproxy, **(more or {})}}}).defaults.hooks


def serve(workers, port):
    worker = workers.run(workers.argv(str(port), code=WORKER))
    worker.stdout.readline()
    return worker


async def located(config, replica="a", **life):
    return target(replica, facts=await hooks.locate(config, target(replica, **life)), **life)


async def slow_request(proxy):
    _, writer = await asyncio.open_connection("127.0.0.1", proxy.port)
    writer.write(b"GET /100 HTTP/1.0\r\n\r\n")
    await eventually(lambda: proxy.column("scur")["a"] == "1")
    return writer


@pytest.mark.parametrize("over_tcp", [False, True])
async def test_a_server_is_drained_and_put_back_however_often_that_is_asked(proxy, over_tcp):
    config = settings(proxy, socket=f"127.0.0.1:{proxy.admin_port}" if over_tcp else proxy.socket)
    await hooks.rejoin(config, target("a"), None)
    old = await located(config)
    await hooks.rejoin(config, old, None)
    assert proxy.drained() == []
    await hooks.drain(config, old)
    assert proxy.drained() == ["a"]
    for _ in range(2):
        await hooks.rejoin(config, old, target("renamed", facts=old.facts))
        assert proxy.drained() == []


async def test_the_server_is_found_by_an_address_on_which_the_tree_listens(workers):
    parent, port = workers.start(), free_port()
    parent.do("import socket; admin = socket.create_server(('127.0.0.1', 0))")
    parent.fork(f"(kept := socket.create_server(('127.0.0.1', {port})))")
    with Haproxy({"other": f"127.0.0.2:{port}", "ours": f"127.0.0.1:{port}"}) as proxy:
        old = await located(settings(proxy, server=None), "host-0", process=parent.id)
    assert old.facts["server"] == "ours"
    assert int(old.facts["port"]) == min(
        port, int(parent.do("print(admin.getsockname()[1], end='')"))
    )


@pytest.mark.parametrize("everywhere", ["0.0.0.0", "::"])
def test_a_listener_on_every_address_is_not_taken_for_another_host_s_server(everywhere):
    assert reaches_listener(Address("127.0.0.1", 80), {Address(everywhere, 80)})
    assert not reaches_listener(Address("203.0.113.9", 80), {Address(everywhere, 80)})


async def test_draining_waits_for_the_last_session(proxy, ports, workers):
    worker, said = serve(workers, ports["a"]), []
    client, config = await slow_request(proxy), settings(proxy)
    old = await located(config, report=said.append)
    draining = asyncio.create_task(hooks.drain(config, old))
    await eventually(lambda: len(said) > 1)
    assert not draining.done() and said[0] == "a has 1 open sessions"
    worker.crash()
    await draining
    client.close()


async def test_a_deadline_is_logged_and_a_forgotten_drain_is_an_error(
    proxy, ports, workers, caplog
):
    serve(workers, ports["a"])
    client, config = await slow_request(proxy), settings(proxy, deadline=0.1)
    await hooks.drain(config, await located(config))
    assert "the deadline for draining has passed" in caplog.messages

    proxy.restart()
    undo = f"import socket; s = socket.socket(1); s.connect({proxy.socket!r})\n"
    undo += "s.send(b'set server shop/a state ready\\n'); s.recv(1)"
    config = settings(proxy, {"before": {"type": "command", "argv": workers.argv(code=undo)}})
    with pytest.raises(ActionError, match="no longer drained"):
        await hooks.drain(config, await located(config))
    client.close()


@pytest.mark.parametrize("order", ["state maint", "state drain", "weight 0", "health down"])
async def test_the_last_usable_server_is_drained_only_if_that_is_allowed(proxy, order):
    proxy.ask(f"set server shop/b {order}")
    with pytest.raises(ActionError, match="last usable") as raised:
        await located(settings(proxy))
    assert not raised.value.maybe_acted
    config = settings(proxy, allow_last=True)
    await hooks.drain(config, await located(config))
    assert "a" in proxy.drained()


async def test_of_two_drains_at_once_only_one_goes_ahead(proxy):
    config = settings(proxy)
    both = [hooks.drain(config, await located(config, name)) for name in "ab"]
    first, second = await asyncio.gather(*both, return_exceptions=True)
    assert first is None and "last usable" in str(second)
    assert proxy.drained() == ["a"]


@pytest.mark.parametrize(
    ("state", "meanwhile"), [("maint", False), ("drain", False), ("maint", True)]
)
async def test_a_server_that_an_operator_took_out_stays_out(proxy, state, meanwhile):
    config = settings(proxy)
    if not meanwhile:
        proxy.ask(f"set server shop/a state {state}")
    old = await located(config)
    await hooks.drain(config, old)
    if meanwhile:
        proxy.ask(f"set server shop/a state {state}")
    await hooks.rejoin(config, old, old)
    assert proxy.column("status")["a"] == state.upper()


@pytest.mark.parametrize("name", ["a; disable server shop/b", "a\nhelp", "a b", "#1", "c", "../a"])
async def test_a_name_selects_a_server_of_the_backend_or_nothing(proxy, name):
    before = proxy.column("status")
    with pytest.raises(ActionError, match="has no server"):
        await located(settings(proxy), name)
    assert proxy.column("status") == before


async def test_a_new_life_is_ready_once_it_listens_and_haproxy_agrees(ports, workers):
    servers = {"a": f"127.0.0.1:{ports['a']} check inter 50ms", "b": f"127.0.0.1:{ports['b']}"}
    with Haproxy(servers) as proxy:
        config = settings(proxy, up_within=0.1)
        old = await located(config)
        await hooks.drain(config, old)
        await eventually(lambda: proxy.column("status")["a"] == "DOWN")
        assert "Connection refused" in await hooks.ready(config, old)

        proxy.ask("disable health shop/a")
        serve(workers, ports["a"])
        assert "own checks" in await hooks.ready(config, old)
        with pytest.raises(ActionError, match="own checks"):
            await hooks.rejoin(config, old, old)
        assert proxy.drained() == []

        proxy.ask("enable health shop/a")
        await hooks.rejoin(settings(proxy), old, old)
        assert proxy.column("status")["a"] == "UP"
        assert await hooks.ready(config, old) is None


async def test_a_failing_step_does_not_keep_the_server_drained(proxy):
    config = settings(proxy, {"after": {"type": "command", "argv": ["false"]}})
    old = await located(config)
    await hooks.drain(config, old)
    with pytest.raises(ActionError, match=r"after\[0\]: false exited"):
        await hooks.rejoin(config, old, None)
    assert proxy.drained() == []


async def test_the_drained_server_is_put_back_though_the_configuration_has_changed(proxy):
    old = await located(settings(proxy))
    await hooks.drain(settings(proxy), old)
    await hooks.rejoin(settings(proxy, backend="other", server="b"), old, None)
    assert proxy.drained() == []


async def test_each_wrong_setting_is_explained(proxy, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        for own, expected in [
            ({"socket": proxy.user_socket}, "level admin"),
            ({"socket": str(tmp_path / "none")}, "No such file"),
            ({"socket": f"127.0.0.1:{proxy.port}"}, "did not list its servers"),
            ({"socket": f"127.0.0.1:{silent.getsockname()[1]}", "timeout": 0.1}, "did not finish"),
            ({"backend": "shpo"}, "no backend shpo"),
            ({"server": None}, "no running process"),
        ]:
            config = settings(proxy, **own)
            with pytest.raises(ActionError, match=expected):
                await hooks.drain(config, await located(config))
