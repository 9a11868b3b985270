-- Adds an event to the log. ARGV: the epoch, the oldest event to keep, then the event's fields.
trim(ARGV[1], ARGV[2])
return redis.call('XADD', stream, '*', unpack(ARGV, 3))
