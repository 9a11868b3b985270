-- Writes each record unless another node has changed it, and returns those as id, value, id, …
-- KEYS: the records, and their ids in the order of writing.
-- ARGV: the most records, their TTL, then for each its id, the checksum last seen, and its value.
local records, order = KEYS[1], KEYS[2]

-- Redis may evict either key, and one is no use without the other.
if redis.call('EXISTS', records, order) == 1 then redis.call('DEL', records, order) end

local changed = {}
for i = 3, #ARGV, 3 do
  local current = redis.call('HGET', records, ARGV[i])
  if current and string.sub(current, 4, 7) ~= ARGV[i + 1] then
    changed[#changed + 1] = ARGV[i]
    changed[#changed + 1] = current
  else
    redis.call('HSET', records, ARGV[i], ARGV[i + 2])
    redis.call('ZADD', order, redis.call('HINCRBY', records, 'writes', 1), ARGV[i])
  end
end

local surplus = redis.call('ZCARD', order) - ARGV[1]
if surplus > 0 then
  for _, id in ipairs(redis.call('ZRANGEBYSCORE', order, '-inf', '+inf', 'LIMIT', 0, surplus)) do
    redis.call('HDEL', records, id)
  end
  redis.call('ZREMRANGEBYRANK', order, 0, surplus - 1)
end
redis.call('PEXPIRE', records, ARGV[2])
redis.call('PEXPIRE', order, ARGV[2])
return changed
