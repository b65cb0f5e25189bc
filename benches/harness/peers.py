"""Starts the servers that benches/peers/ configures."""

import re
import sys
from pathlib import Path

from harness import stores, traffic, users
from harness.lab import LOAD_CORE, SERVER_CORE, TOOLS, Lab, Server, free_port, listening
from harness.options import ROOT
from harness.users import AUDIENCE, ISSUER, RECORD_SECONDS, compact

CONFIGS = ROOT / "benches/peers"
NGINX_ROOT = TOOLS / "nginx"
NGINX = NGINX_ROOT / "usr/sbin/nginx"
ENVOY = Path(sys.executable).with_name("envoy")


def render(template: str, values: dict[str, object]) -> str:
    text = (CONFIGS / template).read_text()
    return re.sub(r"\{\{(\w+)\}\}", lambda slot: str(values[slot[1]]), text)


def fixed_reply() -> str:
    return compact({"user_detail": traffic.fixed_detail(), "ttl": RECORD_SECONDS})


def nginx(
    lab: Lab,
    site: str,
    values: dict[str, object],
    modules: tuple[str, ...] = (),
    store: Server | None = None,
    core: int = SERVER_CORE,
) -> Server:
    port, directory = free_port(), lab.directory()
    loads = (f'load_module "{NGINX_ROOT}/usr/lib/nginx/modules/{name}.so";\n' for name in modules)
    (directory / "nginx.conf").write_text(render("nginx.conf", {}))
    (directory / "modules.conf").write_text("".join(loads))
    (directory / "site.conf").write_text(render(site, {"port": port, **values}))
    command: list[str | Path] = [NGINX, "-e", "stderr", "-p", directory, "-c", "nginx.conf"]
    return listening(lab.start(f"nginx with {site}", command, core=core), port, store)


def nginx_fixed(lab: Lab) -> Server:
    return nginx(lab, "fixed.conf", {"reply": fixed_reply()})


def nginx_proxy(lab: Lab) -> Server:
    return nginx(lab, "proxy.conf", {"upstream_port": lab.shared(platform).port})


def nginx_lua(lab: Lab) -> Server:
    redis = lab.shared(stores.redis)
    values = {"redis_port": redis.port, "lua_directory": NGINX_ROOT / "usr/share/lua/5.1"}
    return nginx(lab, "lua.conf", values, ("ndk_http_module", "ngx_http_lua_module"), redis)


def platform(lab: Lab) -> Server:
    """Mocks the issuer, Entitlements and the Policy Service, off the measured server's core."""
    admin = users.first()[0].id
    group = {"name": "service.policy.admin", "email": "service.policy.admin@osdu.example.com"}
    values: dict[str, object] = {
        "keys": users.key_set(),
        "groups": compact({"desId": admin, "memberEmail": admin, "groups": [group]}),
        "reply": compact(traffic.UPSTREAM_REPLY),
    }
    return nginx(lab, "platform.conf", values, core=LOAD_CORE)


def envoy(lab: Lab) -> Server:
    port, config = free_port(), lab.directory() / "envoy.yaml"
    values = {
        "port": port,
        "reply": fixed_reply(),
        "issuer": ISSUER,
        "audience": AUDIENCE,
        "keys": users.key_set(),
        "cache_size": 2 * users.USUAL_COUNT,
    }
    config.write_text(render("envoy.yaml", values))
    flags = ["--concurrency", "1", "--disable-hot-restart", "--log-level", "warn"]
    return listening(lab.start("Envoy", [ENVOY, "--config-path", config, *flags]), port)


def fastapi(lab: Lab, redis: Server | None = None) -> Server:
    port, redis = free_port(), redis or lab.shared(stores.redis)
    command = [sys.executable, "-B", "-m", "uvicorn", "fastapi_service:app"]
    command += [f"--app-dir={CONFIGS}", "--host=127.0.0.1", f"--port={port}"]
    command += ["--loop=uvloop", "--http=httptools", "--no-access-log"]
    env = {
        "KEYS": users.key_set(),
        "ISSUER": ISSUER,
        "AUDIENCE": AUDIENCE,
        "REDIS_PORT": str(redis.port),
    }
    return listening(lab.start("FastAPI", command, env), port, redis)


def delayed(lab: Lab, server: Server, milliseconds: int) -> Server:
    """Puts a relay in front of the server, which adds this latency to each round trip."""
    port = free_port()
    command = [sys.executable, "-B", str(CONFIGS / "delay_relay.py"), str(port), str(server.port)]
    relay = lab.start("a relay", [*command, str(milliseconds / 1e3)], core=LOAD_CORE)
    return listening(relay, port, server)
