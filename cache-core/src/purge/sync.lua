-- One beat of a node: acknowledges what it has applied, and returns what follows.
-- Returns nothing if the node's last event is gone, since others may be gone with it.
-- KEYS: the stream, the fleet.
local stream, fleet = KEYS[1], KEYS[2]
local member, address, epoch, applied, count, max_log = unpack(ARGV)
local reap_after, grace, holds_address = unpack(ARGV, 7)

if redis.call('HGET', fleet, 'epoch') ~= epoch then return false end
local events = redis.call('XRANGE', stream, applied, '+', 'COUNT', count + 1)
if #events == 0 or table.remove(events, 1)[1] ~= applied then return false end

local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
redis.call('HSET', fleet, member, string.format('%.0f', now) .. ' ' .. address)
if redis.pcall('XGROUP', 'SETID', stream, member, applied).err then
  redis.call('XGROUP', 'CREATE', stream, member, applied)
end
if #events < tonumber(count) then redis.call('XTRIM', stream, 'MAXLEN', '~', max_log) end

local name = member:match('^(.*)#')
local peers, records = {}, redis.call('HGETALL', fleet)
for i = 1, #records, 2 do
  local peer, seen, at = records[i], records[i + 1]:match('^(%d+) (.*)$')
  if seen and peer ~= member then
    local silence = now - seen
    local replaced = peer:match('^(.*)#') == name
      and (silence >= tonumber(grace) or (at == address and holds_address == '1'))
    if replaced or (tonumber(reap_after) >= 0 and silence > tonumber(reap_after)) then
      redis.call('HDEL', fleet, peer)
      redis.pcall('XGROUP', 'DESTROY', stream, peer)
    else
      peers[#peers + 1] = {peer, at, math.max(silence, 0)}
    end
  end
end
return {events, peers}
