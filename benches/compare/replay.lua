-- Sends the requests of a file in a loop. The arguments are the file and the number of the round.
local requests = {}
local turn

function init(arguments)
  for text in assert(io.open(arguments[1], "rb")):read("*a"):gmatch(".-\r\n\r\n") do
    requests[#requests + 1] = text
  end
  -- Steps of the golden ratio spread the starts evenly, however many rounds there are.
  turn = math.floor(#requests * 0.618 * tonumber(arguments[2]))
  collectgarbage()
end

function request()
  turn = turn % #requests + 1
  return requests[turn]
end

function done(summary, latency)
  local errors = summary.errors
  local failed = errors.connect + errors.read + errors.write + errors.status + errors.timeout
  print(string.format("totals %.0f %.0f %.0f %.0f", summary.requests, summary.bytes, latency:percentile(99), failed))
end
