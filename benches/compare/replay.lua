-- Sends `requests`, which the benchmark defines above this line, in a loop.
local turn = 0

function request()
  turn = turn % #requests + 1
  return requests[turn]
end

function done(summary)
  local errors = summary.errors
  local failed = errors.connect + errors.read + errors.write + errors.status + errors.timeout
  print(string.format("totals %.0f %.0f %.0f", summary.requests, summary.bytes, failed))
end
