-- One decision of a shared limit, timed by the server's clock. See meter.rs for the arithmetic.
-- The key holds "at used previous", and expires when it would read as a fresh key.
-- Returns whether the cost was spent, the microseconds since `at`, `used` and `previous`.
local window = ARGV[1] == 'w'
local count, period = tonumber(ARGV[2]), tonumber(ARGV[3])
local capacity, cost = tonumber(ARGV[4]), tonumber(ARGV[5])
local clock = redis.call('TIME')
local now = clock[1] * 1000000 + clock[2]

local at, used, previous = now, 0, 0
local stored = redis.call('GET', KEYS[1])
if stored then
  local a, u, p = string.match(stored, '^(%d+) (%d+) (%d+)$')
  if a then
    at, used, previous = math.min(tonumber(a), now), tonumber(u), tonumber(p)
  end
end

local elapsed = now - at
if not window then
  at, used = now, math.max(0, used - elapsed * count)
elseif elapsed >= 2 * period then
  used, previous = 0, 0
elseif elapsed >= period then
  at, used, previous = at + period, 0, used
end
if used == 0 and previous == 0 then
  at = now
end
elapsed = now - at

local load = window and previous * (period - elapsed) + used * period or used
local allowed = load + cost * period <= capacity * period
if allowed then
  used = used + (window and cost or cost * period)
  local life = window and 2 * period - elapsed or used / count
  local state = string.format('%.0f %.0f %.0f', at, used, previous)
  redis.call('SET', KEYS[1], state, 'PX', string.format('%.0f', math.min(life / 1000 + 1000, 2 ^ 50)))
end
return { allowed and 1 or 0, elapsed, string.format('%.0f', used), previous }
