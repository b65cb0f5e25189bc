-- Makes wrk cycle through the requests in a file. Each request ends with a zero byte.
local requests, sent = {}, 0

function init(args)
  local file = assert(io.open(args[1], "rb"))
  local all, start = file:read("*a"), 1
  file:close()
  while start <= #all do
    local stop = all:find("\0", start, true)
    requests[#requests + 1] = all:sub(start, stop - 1)
    start = stop + 1
  end
end

function request()
  sent = sent % #requests + 1
  return requests[sent]
end

function done(summary, latency)
  local errors = summary.errors
  print(string.format(
    '{"requests":%d,"micros":%d,"p50":%d,"p99":%d,' ..
    '"errors":{"connect":%d,"read":%d,"write":%d,"status":%d,"timeout":%d}}',
    summary.requests, summary.duration, latency:percentile(50), latency:percentile(99),
    errors.connect, errors.read, errors.write, errors.status, errors.timeout))
end
