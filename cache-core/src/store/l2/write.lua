-- Stores a reply unless a later one got there first. Returns 1 if stored, 0 for a repeat, else -1.
-- KEYS: the key's order, its latest reply, the variant's slot, and a fourth. For a fetch, that is a
-- lease, which ends if `token` holds it. For a push, it is the key's version, which has no TTL.
local order, latest, slot, fourth = unpack(KEYS)
local kind, rank, millis, token, bytes = unpack(ARGV)
local DAY = 86400000

-- A slot's name is that of the latest reply and a suffix, which is empty for the default variant.
local suffix = slot:sub(#latest + 1)

local function field(name) return redis.call('HGET', order, name) or '' end

if kind == 'push' then
  -- Nodes of the first release keep the version in the order alone.
  local known = redis.call('GET', fourth) or ''
  if known < field('version') then known = field('version') end
  if rank <= known then return rank == known and 0 or -1 end
  redis.call('SET', fourth, rank)
  redis.call('HSET', order, 'version', rank, 'pushed', next_rank(order))
  remember(order, millis + DAY)
else
  local place = 'turn' .. suffix
  local overtaken = rank < field('pushed') or rank < field(place)
  -- A full Redis refuses a script only at its first write, and only if that adds something.
  if not overtaken then redis.call('HSET', order, place, rank) end
  if redis.call('GET', fourth) == token then
    redis.call('DEL', fourth)
    wake_waiters(order)
  end
  if overtaken then return -1 end
  remember(order, math.max(TEN_MINUTES, millis))
end

local function move(from, to)
  return redis.call('EXISTS', from) == 1 and redis.call('RENAME', from, to)
end

-- The suffix of the slot that the latest reply belongs to, or false if that is not known.
-- Version 2 of an entry names its slot. For version 1 the order records it.
local named = redis.call('GETRANGE', latest, 0, 3):match('^MB\2(.)')
local home = named and (named == '-' and '' or ':' .. named) or redis.call('HGET', order, 'home')

if bytes ~= '' then
  local moved = home and home ~= '' and home ~= suffix and move(latest, latest .. home)
  if moved then
    redis.call('HSETNX', order, 'turn' .. home, 0)
    remember(order, redis.call('PTTL', latest .. home))
  end
  if slot ~= latest then redis.call('DEL', slot) end
  redis.call('SET', latest, bytes, 'PX', millis)
  -- If this was the only fetch, none can arrive late, and the order would only take up memory.
  local is_only = kind == 'fetch' and field('first') == rank and field('issued') == rank
  if is_only and not moved and bytes:sub(1, 3) == 'MB\2' then
    redis.call('DEL', order)
  else
    redis.call('HSET', order, 'home', suffix)
  end
  return 1
end

-- The first release keeps a copy of the latest reply in its slot, and does not record `home`.
local is_latest = not home or home == suffix or redis.call('GET', latest) == redis.call('GET', slot)
redis.call('DEL', slot)
if is_latest then
  redis.call('DEL', latest)
  -- The other variants are found through the latest reply, so one of them takes its place.
  for _, name in ipairs(suffix == '' and {} or redis.call('HKEYS', order)) do
    local other = name:match('^turn(:%d+)$')
    if other and move(latest .. other, latest) then
      redis.call('HSET', order, 'home', other)
      break
    end
  end
end
return 1
