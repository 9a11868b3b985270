-- wrk's script. Arguments: a path, how to vary it, a first number, a count, and a body's members.
-- `#` in the path stands for a number: `same` keeps it, `next` counts on, `any` draws it.
-- `respell` keeps the path and writes the body in another order and spacing each time.
local path, mode, number, count, members, fixed

local function body(spelling)
  local parts = {}
  for i = 1, #members do
    local space = ({'', ' ', '\n', '\t'})[math.floor(spelling / 4 ^ (i - 1)) % 4 + 1]
    parts[i] = space .. members[(i + spelling) % #members + 1]
  end
  return '{' .. table.concat(parts, ',') .. '}'
end

function init(arguments)
  path, mode, number, count = arguments[1], arguments[2], tonumber(arguments[3]), tonumber(arguments[4])
  members = {unpack(arguments, 5)}
  if #members > 0 then wrk.method, wrk.headers['Content-Type'] = 'POST', 'application/json' end
  fixed = wrk.format(nil, (path:gsub('#', '0')), nil, #members > 0 and body(0) or nil)
end

local sent = 0
function request()
  if mode == 'same' then return fixed end
  sent = sent + 1
  if mode == 'respell' then return wrk.format(nil, path, nil, body(number + sent)) end
  local own = mode == 'next' and number + sent % count or math.random(count) - 1
  return wrk.format(nil, (path:gsub('#', string.format('%d', own))))
end

function done(summary, latency)
  local errors = summary.errors
  print(string.format('result %d %d %d %d %d %d', summary.requests, summary.duration, summary.bytes,
    errors.connect + errors.read + errors.write + errors.status + errors.timeout,
    latency:percentile(50), latency:percentile(99)))
end
