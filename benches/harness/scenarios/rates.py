"""The scenarios that measure requests per second."""

from operator import attrgetter

from harness import chart, client, peers, sidecar, stores, traffic, users
from harness.lab import Lab, Server
from harness.report import Result, Target, ratio
from harness.throughput import CONNECTIONS, Contender, Figures, compare, table
from harness.traffic import Exchange
from harness.users import USUAL_COUNT

MANY = 50_000
BATCH = 1_000
FLOOR, OURS, BASELINE = "nginx, a fixed reply", "policy-sidecar", "policy-sidecar, baseline"

rate, p99, memory = attrgetter("rate"), attrgetter("p99_ms"), attrgetter("peak_mib")


def per_cpu(figures: Figures) -> float:
    return 1 / figures.cpu_us


def own_reads(count: int = USUAL_COUNT, *, close: bool = False) -> list[Exchange]:
    return [traffic.self_read(user, close=close) for user in users.first(count)]


def fixed_reads(count: int = USUAL_COUNT, *, close: bool = False) -> list[Exchange]:
    detail = traffic.fixed_detail()
    return [traffic.self_read(user, detail, close=close) for user in users.first(count)]


def reads(lab: Lab) -> Result:
    own, fixed, forged = own_reads(), fixed_reads(), [traffic.forged_read()]
    contenders = [
        Contender("nginx", FLOOR, peers.nginx_fixed, fixed, "the token and the store"),
        Contender("sidecar", OURS, sidecar.on_redis, own, "nothing", forged),
        Contender("uncached", f"{OURS}, no near cache", sidecar.uncached, own, "nothing", forged),
        Contender("baseline", BASELINE, sidecar.baseline, own, "nothing", forged),
        Contender("envoy", "Envoy jwt_authn, cached", peers.envoy, fixed, "the store", forged),
        Contender("lua", "nginx + Lua + Redis", peers.nginx_lua, own, "the signature check"),
        # It has no cache to fill, and is too slow to be checked in full each round.
        Contender("fastapi", "FastAPI + Redis", peers.fastapi, own, "nothing", forged, 500),
    ]
    results = compare(lab, contenders)
    floor, ours, uncached, _, envoy, lua, fastapi = map(results.get, contenders)
    targets = [
        ratio("Requests/s ÷ the fixed reply's", ours, floor, rate, "at least", 1),
        ratio("Requests/s ÷ Envoy's", ours, envoy, rate, "at least", 2.5),
        ratio("Requests/s ÷ FastAPI's", ours, fastapi, rate, "at least", 25),
        ratio("p99 ÷ the fixed reply's", ours, floor, p99, "at most", 2),
        ratio("Requests/s with no near cache ÷ Lua's", uncached, lua, rate, "at least", 1.8),
        Target("Peak MiB with 5,000 users", ours.peak_mib, "at most", 20) if ours else None,
    ]
    title = "Self-reads by 5,000 users in turn, server and Redis on one core"
    return Result([table(lab, results)], targets, chart.draw(title, results) if results else None)


def connect(lab: Lab) -> Result:
    own = own_reads(close=True)
    contenders = [
        Contender("nginx", FLOOR, peers.nginx_fixed, fixed_reads(close=True)),
        Contender("sidecar", OURS, sidecar.on_redis, own),
        Contender("baseline", BASELINE, sidecar.baseline, own),
    ]
    results = compare(lab, contenders)
    floor, ours, _ = map(results.get, contenders)
    targets = [
        ratio("Connections/s ÷ the fixed reply's", ours, floor, rate, "at least", 0.85),
        # On loopback the client's core does most of a handshake, and can cap both rates alike.
        ratio("Connections per CPU second ÷ the same", ours, floor, per_cpu, "at least", 0.95),
    ]
    return Result([table(lab, results)], targets)


def proxy(lab: Lab) -> Result:
    listings = [traffic.proxied(user) for user in users.first()]
    contenders = [
        Contender("nginx", "nginx proxy_pass, keep-alive", peers.nginx_proxy, listings),
        Contender("sidecar", OURS, sidecar.on_redis, listings),
        Contender("baseline", BASELINE, sidecar.baseline, listings),
    ]
    results = compare(lab, contenders)
    nginx, ours, _ = map(results.get, contenders)
    target = ratio("Proxied requests/s ÷ nginx's", ours, nginx, rate, "at least", 0.8)
    return Result([table(lab, results)], [target])


def more_users(lab: Lab) -> Result:
    stores.fill_redis(lab.shared(stores.redis), users.first(MANY))
    contenders = [
        Contender("sidecar", f"{OURS}, 5,000 users", sidecar.on_redis, own_reads()),
        Contender("sidecar", f"{OURS}, 50,000 users", sidecar.on_redis, own_reads(MANY)),
        # The nginx rows show how much wrk itself slows down with ten times the requests to hold.
        Contender("nginx", f"{FLOOR}, 5,000", peers.nginx_fixed, fixed_reads(), checked=500),
        Contender("nginx", f"{FLOOR}, 50,000", peers.nginx_fixed, fixed_reads(MANY), checked=500),
    ]
    results = compare(lab, contenders)
    few, many, *_ = map(results.get, contenders)
    targets = [
        ratio("Requests/s, 50,000 users ÷ 5,000", many, few, rate, "at least", 0.8),
        ratio("Peak memory, 50,000 users ÷ 5,000", many, few, memory, "at most", 10),
    ]
    return Result([table(lab, results, misses=True)], targets)


def writes(lab: Lab) -> Result:
    def writer(label: str, calls: list[Exchange], connections: int) -> Contender:
        def start(lab: Lab) -> Server:
            """The store begins empty, so only these calls can make the reads succeed."""
            server = sidecar.on_redis(lab, stores.empty_redis(lab))
            client.check(server, calls, width=connections)
            client.check(server, own_reads())
            return server

        return Contender("sidecar", label, start, calls, checked=2, connections=connections)

    people = users.first()
    batches = [traffic.batch(people[at : at + BATCH]) for at in range(0, len(people), BATCH)]
    puts = [traffic.write(user, user.detail) for user in people]
    contenders = [
        writer("PUTs", puts, CONNECTIONS),
        writer("PUTs, on 2 connections", puts, 2),
        writer(f"Batches of {BATCH:,}, on 2 connections", batches, 2),
    ]
    results = compare(lab, contenders)
    if not results:
        return Result([])
    on_many, on_two, batched = (results[contender].rate for contender in contenders)
    targets = [
        Target(f"Records/s in batches ÷ by PUT on {count}", batched * BATCH / singly, "at least", 8)
        for count, singly in (("2 connections", on_two), (CONNECTIONS, on_many))
    ]
    return Result([table(lab, results)], targets)


def dynamodb(lab: Lab) -> Result:
    start = sidecar.on_dynamodb
    contenders = [
        Contender("sidecar", f"{OURS}, 5,000 users", start, own_reads(), checked=100),
        Contender("sidecar", f"{OURS}, 100 users", start, own_reads(100)),
        Contender("baseline", BASELINE, sidecar.baseline_on_dynamodb, own_reads(), checked=100),
    ]
    return Result([table(lab, compare(lab, contenders), misses=True)])
