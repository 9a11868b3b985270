-- Starts the scripts that end a lease. A node that waits has set `awaited` in `hash`.
local function wake_waiters(hash)
  if redis.call('HDEL', hash, 'awaited') == 1 then
    local prefix, key = hash:match('^(.*):%a+:{(%x+)}')
    -- Without the permission to publish, the waiters find out by polling.
    redis.pcall('PUBLISH', prefix .. ':leases', key)
  end
end

