"""The benchmark that benches/run starts.

scenarios/             what is compared, and against which targets
throughput, client     how it is measured: wrk for load, a plain socket for checks and latency
sidecar, peers, stores the servers; lab starts, pins and stops them
users, traffic         who asks, and what they must be told
report, page, chart    the results, on the terminal and in docs/
"""
