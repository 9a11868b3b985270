-- Takes the right to fetch a key, or says who has it, or how the awaited holder's fetch ended.
-- KEYS: the lease, what its last holder left, the entry.
local lease, parting, entry = unpack(KEYS)
local token, millis, awaited, alone = unpack(ARGV)

local left = redis.call('HGET', parting, awaited)
if left then return {'parted', left, 0} end
if alone == '0' and not redis.call('SET', lease, token, 'NX', 'PX', millis) then
  return {'held', redis.call('GET', lease), 0}
end
local time = redis.call('TIME')
return {'won', string.format('%d%06d', time[1], time[2]), redis.call('EXISTS', entry)}
