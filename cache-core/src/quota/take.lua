-- Takes one call from every quota, or from none.
-- KEYS: a hash of counts by slot for each quota. ARGV: the slots in a period, then for each quota
-- its limit and the length of its slots.
-- Returns the milliseconds to wait, or 0, and what each quota had used.
local time = redis.call('TIME')
local now, slots, wait = time[1] * 1000 + math.floor(time[2] / 1000), tonumber(ARGV[1]), 0
local uses = {}

for i, key in ipairs(KEYS) do
  local limit, length = tonumber(ARGV[2 * i]), tonumber(ARGV[2 * i + 1])
  local counts, used, oldest, ended = redis.call('HGETALL', key), 0, math.huge, {}
  for j = 1, #counts, 2 do
    local ends = (counts[j] + slots + 1) * length
    if ends <= now then
      ended[#ended + 1] = counts[j]
    else
      used, oldest = used + counts[j + 1], math.min(oldest, ends)
    end
  end
  if #ended > 0 then redis.call('HDEL', key, unpack(ended)) end
  if used >= limit then wait = math.max(wait, oldest - now) end
  uses[i] = used
end
if wait > 0 then return {wait, uses} end

for i, key in ipairs(KEYS) do
  local length = tonumber(ARGV[2 * i + 1])
  redis.call('HINCRBY', key, string.format('%.0f', math.floor(now / length)), 1)
  redis.call('PEXPIRE', key, (slots + 1) * length)
end
return {0, uses}
