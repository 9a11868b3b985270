-- Takes the right to fetch a key, or says who has it, or how the awaited holder's fetch ended.
-- KEYS: the lease, what its last holder left, the entry, the key's order.
local lease, parting, entry, order = unpack(KEYS)
local token, millis, awaited, alone = unpack(ARGV)

local left = redis.call('HGET', parting, awaited)
if left then return {'parted', left, 0} end
if alone == '0' and not redis.call('SET', lease, token, 'NX', 'PX', millis) then
  -- If Redis's clock has stepped back, a dead holder's lease would last as much longer.
  if redis.call('PTTL', lease) > tonumber(millis) then redis.call('PEXPIRE', lease, millis) end
  redis.call('HSET', order, 'awaited', 1)
  remember(order, TEN_MINUTES)
  return {'held', redis.call('GET', lease), 0}
end
return {'won', next_rank(order), redis.call('EXISTS', entry)}
