-- Reads parts, and the records of the calls that they came from.
-- KEYS: the search's parts. ARGV: the fields, 12 bytes each, and the most bytes to return.
-- Returns the size of it all, then the parts and the calls. Those are empty if the size is too great.
local fields, most = ARGV[1], tonumber(ARGV[2])
local parts, calls, seen, size = {}, {}, {}, 0

for first = 1, #fields, 12 * 500 do
  local names = {}
  for at = first, math.min(first + 12 * 499, #fields), 12 do names[#names + 1] = fields:sub(at, at + 11) end
  for _, part in ipairs(redis.call('HMGET', KEYS[1], unpack(names))) do
    parts[#parts + 1] = part or ''
    local call = part and part:sub(7, 16)
    size = size + #parts[#parts]
    if call and not seen[call] then
      seen[call] = true
      calls[#calls + 1] = redis.call('HGET', KEYS[1], call) or ''
      size = size + #calls[#calls]
    end
  end
end
if size > most then return {size, {}, {}} end
return {size, parts, calls}
