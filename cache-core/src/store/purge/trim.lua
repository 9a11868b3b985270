-- Starts each script that writes to the log. KEYS: the stream, the fleet.
local stream, fleet = KEYS[1], KEYS[2]

-- Drops the events before `oldest`, unless that id is from another epoch's log.
-- A full Redis refuses a script only at its first write, and only if that adds something. So a
-- script that trims first, even by nothing, works in a full Redis.
local function trim(epoch, oldest)
  local is_same_log = redis.call('HGET', fleet, 'epoch') == epoch
  redis.call('XTRIM', stream, 'MINID', is_same_log and oldest or '0-0')
end

