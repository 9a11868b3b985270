-- Stores a reply unless a later one got there first. Returns 1 if stored, 0 for a repeat, else -1.
-- KEYS: the key's order, its latest reply, the variant's slot, a lease to end if `token` holds it.
-- Ranks are padded to one width and compared as text, since Lua's numbers hold only 53 bits.
local order, latest, slot, lease = unpack(KEYS)
local kind, rank, millis, token, bytes = unpack(ARGV)
local TEN_MINUTES, DAY = 600000, 86400000

local function field(name) return redis.call('HGET', order, name) or '' end
local function remember(time)
  if redis.call('PTTL', order) < time then redis.call('PEXPIRE', order, time) end
end

if kind == 'push' then
  if rank <= field('version') then return rank == field('version') and 0 or -1 end
  local time = redis.call('TIME')
  local now = string.format('%014d%06d', time[1], time[2])
  redis.call('HSET', order, 'version', rank, 'pushed', now)
  remember(millis + DAY)
else
  local place = 'turn' .. slot:sub(#latest + 1)
  local overtaken = rank < field('pushed') or rank < field(place)
  -- A full Redis refuses a script only at its first write, and only if that adds something.
  if not overtaken then redis.call('HSET', order, place, rank) end
  if redis.call('GET', lease) == token then redis.call('DEL', lease) end
  if overtaken then return -1 end
  remember(TEN_MINUTES)
end

if bytes == '' then
  -- The other variants are found through the latest reply, so that stays if it is one of them.
  if redis.call('GET', latest) == redis.call('GET', slot) then redis.call('DEL', latest) end
  redis.call('DEL', slot)
else
  redis.call('SET', latest, bytes, 'PX', millis)
  if slot ~= latest then redis.call('SET', slot, bytes, 'PX', millis) end
end
return 1
