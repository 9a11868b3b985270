-- Adds one node's counts to the latest slot, and returns the fleet's top as {key, count, about}.
-- KEYS: the top, then for each slot, newest first, its counts and what its keys are.
-- ARGV: four settings, then key, count and description for each key.
local top, counts, abouts = KEYS[1], KEYS[2], KEYS[3]
local window, pace, threshold, most = unpack(ARGV, 1, 4)

for i = 5, #ARGV, 3 do
  redis.call('ZINCRBY', counts, ARGV[i + 1], ARGV[i])
  redis.call('HSET', abouts, ARGV[i], ARGV[i + 2])
end
redis.call('PEXPIRE', counts, window)
redis.call('PEXPIRE', abouts, window)

-- The sum is made once a pace, by whichever node comes first. The blank member keeps it alive.
if redis.call('EXISTS', top) == 0 then
  local slots = {}
  for i = 2, #KEYS, 2 do slots[#slots + 1] = KEYS[i] end
  redis.call('ZUNIONSTORE', top, #slots, unpack(slots))
  redis.call('ZADD', top, 0, '')
  redis.call('PEXPIRE', top, math.ceil(pace * 0.8))
end

local rows = {}
local found = redis.call('ZREVRANGEBYSCORE', top, '+inf', threshold, 'WITHSCORES', 'LIMIT', 0, most)
for i = 1, #found, 2 do
  for j = 3, #KEYS, 2 do
    local about = redis.call('HGET', KEYS[j], found[i])
    if about then
      rows[#rows + 1] = {found[i], tonumber(found[i + 1]), about}
      break
    end
  end
end
return rows
