-- Lists the nodes with what each has acknowledged, and says whether an event was rolled back.
-- KEYS: the stream, the fleet. ARGV: the event, and how far to count a node's lag.
local stream, fleet = KEYS[1], KEYS[2]
local event, max_lag = ARGV[1], tonumber(ARGV[2])

local acked = {}
if redis.call('EXISTS', stream) == 1 then
  for _, group in ipairs(redis.call('XINFO', 'GROUPS', stream)) do
    local about = {}
    for i = 1, #group, 2 do about[group[i]] = group[i + 1] end
    acked[about['name']] = about['last-delivered-id']
  end
end

local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local members, records = {}, redis.call('HGETALL', fleet)
for i = 1, #records, 2 do
  local member, seen, address = records[i], records[i + 1]:match('^(%d+) (.*)$')
  if seen then
    local last, lag = acked[member] or '0-0', 0
    if max_lag > 0 then
      lag = #redis.call('XRANGE', stream, '(' .. last, '+', 'COUNT', max_lag)
    end
    members[#members + 1] = {member, address, math.max(now - seen, 0), last, lag}
  end
end

local rolled_back = #redis.call('XRANGE', stream, event, event) == 0
  and #redis.call('XRANGE', stream, '-', event, 'COUNT', 1) == 1
return {rolled_back and 1 or 0, members}
