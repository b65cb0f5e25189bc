"""The benchmark that benches/run starts.

scenarios/             the comparisons and their targets
throughput, client     measurement: wrk for load, and a plain socket for checks and latency
sidecar, peers, stores the servers; latency adds network delay, and lab manages their processes
users, traffic         the test users, their requests and the expected responses
report, page, chart    the results, for the terminal and for docs/
"""
