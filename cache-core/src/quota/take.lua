-- Takes one call from every quota, or from none.
-- KEYS: a hash for each quota, of counts by slot, and of the last slot that each node was heard in.
-- ARGV: the slots in a period and the node, then for each quota its limit, the length of its
-- slots, the calls that the node has made in the period, and those of them made without Redis.
-- Returns the milliseconds to wait, or 0, and what each quota had used.
local time = redis.call('TIME')
local now, slots, node = time[1] * 1000 + math.floor(time[2] / 1000), tonumber(ARGV[1]), ARGV[2]
local wait, uses, owed = 0, {}, {}

for i, key in ipairs(KEYS) do
  local limit, length, own, unreported = unpack(ARGV, 4 * i - 1)
  -- A node that is not on record has had its counts lost, if it has any.
  owed[i] = tonumber(redis.call('HEXISTS', key, node) == 1 and unreported or own)
  local fields, used, oldest = redis.call('HGETALL', key), owed[i], now + (slots + 1) * length
  for j = 1, #fields, 2 do
    local slot = tonumber(fields[j])
    local ends = ((slot or fields[j + 1]) + slots + 1) * length
    if ends <= now and fields[j] ~= node then
      redis.call('HDEL', key, fields[j])
    elseif slot then
      used, oldest = used + fields[j + 1], math.min(oldest, ends)
    end
  end
  if used >= tonumber(limit) then wait = math.max(wait, oldest - now) end
  uses[i] = used
end

for i, key in ipairs(KEYS) do
  local length, calls = tonumber(ARGV[4 * i]), owed[i] + (wait == 0 and 1 or 0)
  if calls > 0 then
    local slot = string.format('%.0f', math.floor(now / length))
    redis.call('HINCRBY', key, slot, string.format('%.0f', calls))
    redis.call('HSET', key, node, slot)
    redis.call('PEXPIRE', key, (slots + 2) * length)
  end
end
return {wait, uses}
