-- Takes one call from every quota, or from none.
-- KEYS: a hash for each quota, of counts by slot, and of the last slot that each node was heard in.
-- ARGV: the slots in a period, the node, and the calls to take (0 only reports). Then for each quota:
-- its limit, the length of its slots, the calls that the node has made in the period, those of them
-- made without Redis, and 1 if the node has just protected the key from eviction.
-- Returns for each quota the milliseconds to wait, or 0, and what it had used.
local time = redis.call('TIME')
local now, slots, node = time[1] * 1000 + math.floor(time[2] / 1000), tonumber(ARGV[1]), ARGV[2]
local taken, answers, owed = tonumber(ARGV[3]), {}, {}
local function digits(number) return string.format('%.0f', number) end

for i, key in ipairs(KEYS) do
  local limit, length, own, unreported = unpack(ARGV, 5 * i - 1, 5 * i + 2)
  local current = math.floor(now / length)
  -- A node that is not on record has had its counts lost, if it has any.
  owed[i] = tonumber(redis.call('HEXISTS', key, node) == 1 and unreported or own)
  local fields, used, oldest = redis.call('HGETALL', key), owed[i], (current + slots + 1) * length
  for j = 1, #fields, 2 do
    local slot = tonumber(fields[j])
    local ends = ((slot or fields[j + 1]) + slots + 1) * length
    if ends <= now and fields[j] ~= node then
      redis.call('HDEL', key, fields[j])
    elseif slot then
      used, oldest = used + fields[j + 1], math.min(oldest, ends)
      -- Redis's clock has stepped back. These calls count for one period from now, and no longer.
      if slot > current then
        redis.call('HINCRBY', key, digits(current), fields[j + 1])
        redis.call('HDEL', key, fields[j])
      end
    end
  end
  answers[i] = {used >= tonumber(limit) and oldest - now or 0, used}
  if answers[i][1] > 0 then taken = 0 end
end

for i, key in ipairs(KEYS) do
  local length, calls = tonumber(ARGV[5 * i]), owed[i] + taken
  local is_protected = ARGV[5 * i + 3] == '1' or redis.call('PTTL', key) == -1
  if calls > 0 then
    local slot = digits(math.floor(now / length))
    redis.call('HINCRBY', key, slot, digits(calls))
    redis.call('HSET', key, node, slot)
    if not is_protected then redis.call('PEXPIRE', key, (slots + 2) * length) end
  end
  if is_protected then redis.call('PERSIST', key) end
end
return answers
