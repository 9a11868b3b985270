-- Returns the records written after a given write, oldest first, and the last write among them.
-- KEYS: the records, and their ids in the order of writing.
-- ARGV: the last write seen, and the most records.
local last = ARGV[1]

-- The count starts again when Redis has lost the records.
if tonumber(redis.call('HGET', KEYS[1], 'writes') or 0) < tonumber(last) then last = '0' end

local rows = {}
local found = redis.call('ZRANGEBYSCORE', KEYS[2], '(' .. last, '+inf', 'WITHSCORES', 'LIMIT', 0, ARGV[2])
for i = 1, #found, 2 do
  rows[#rows + 1] = found[i]
  rows[#rows + 1] = redis.call('HGET', KEYS[1], found[i]) or ''
  last = found[i + 1]
end
return {last, rows}
